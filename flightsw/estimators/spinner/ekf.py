"""The spinner's extended Kalman filter, in square-root form."""

from flightsw.core.task import Recipe, Task, Vehicle
from flightsw.estimators.spinner.sighting_filter import (
    FilterOptions,
    apply_shift,
    correct,
    no_start,
    predict,
    sighting_step,
    sighting_task,
)
from flightsw.jit import kernel
from flightsw.kernels.ring import ring_entry
from flightsw.models.spinner import Model
from flightsw.records import Record


@kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    sighting = ring_entry(bus.chart, number)
    predict(sighting, state, settings)
    status = correct(sighting, state, settings)
    apply_shift(state.x, state.shift)
    return status


step = sighting_step(no_start, _absorb)


def build(options: FilterOptions, vehicle: Vehicle) -> Task:
    return sighting_task(step, options, vehicle, state={}, settings={})


RECIPE = Recipe(build, FilterOptions, Model)
