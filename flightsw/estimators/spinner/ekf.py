"""The spinner's extended Kalman filter, in square-root form."""

from flightsw import plugin as p
from flightsw.estimators.spinner.sighting_filter import FilterOptions, apply_shift, correct, predict, sighting_estimator
from flightsw.kernels.ring import ring_entry
from flightsw.records import Record


@p.kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    sighting = ring_entry(bus.chart, number)
    predict(sighting, state, settings)
    status = correct(sighting, state, settings)
    apply_shift(state.x, state.shift)
    return status


step = sighting_estimator(FilterOptions, _absorb)
