"""The extended Kalman filter with noise added to its covariance root at each sighting (Foudriat, eq. 33)."""

from dataclasses import dataclass, field
from typing import Literal

from flightsw.core.task import Recipe, Task, Vehicle
from flightsw.estimators.spinner.sighting_filter import (
    FilterOptions,
    StateNoise,
    apply_shift,
    correct,
    no_start,
    predict,
    sighting_step,
    sighting_task,
)
from flightsw.jit import kernel, shape
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.square_root import triangularise
from flightsw.models.spinner import Model
from flightsw.records import Record
from flightsw.services.star_chart import spinner_model


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    """`noise` is the diagonal W. The form "sum" is the report's S + W; "qr" adds W W' to the covariance.

    S + W changes the covariance by far more than W W', so one form's W does not suit the other.
    """

    noise: StateNoise = field(default_factory=StateNoise)
    form: Literal["sum", "qr"] = "sum"


@kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    n = shape(state.x)[0]
    sighting = ring_entry(bus.chart, number)
    predict(sighting, state, settings)
    if settings.orthogonal:
        for i in range(n):
            for j in range(n):
                state.wide[i, j] = state.root[i, j]
                state.wide[i, n + j] = settings.added[i] if i == j else 0.0
        triangularise(state.root, state.wide)
    else:
        for i in range(n):
            state.root[i, i] += settings.added[i]
    status = correct(sighting, state, settings)
    apply_shift(state.x, state.shift)
    return status


step = sighting_step(no_start, _absorb)


def build(options: Options, vehicle: Vehicle) -> Task:
    added = options.noise.diagonal(spinner_model(vehicle)).diagonal()
    state = {"wide": (options.factor, len(added), 2 * len(added))}
    return sighting_task(step, options, vehicle, state, {"added": added, "orthogonal": options.form == "qr"})


RECIPE = Recipe(build, Options, Model)
