"""Schmidt's filter: the extended Kalman filter with a floor under its gain (Foudriat, eq. 9).

As published, the covariance ignores the extra gain, so it does not describe the error.
"""

from dataclasses import dataclass

from flightsw import plugin as p
from flightsw.checks import within
from flightsw.estimators.spinner.sighting_filter import FilterOptions, apply_shift, correct, predict, sighting_estimator
from flightsw.kernels.linalg import inner
from flightsw.kernels.ring import ring_entry
from flightsw.records import Record


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    """`gain` is the least share of a residual that an update removes."""

    gain: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "gain", 0, 1)


@p.kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    sighting = ring_entry(bus.chart, number)
    predict(sighting, state, settings)
    status = correct(sighting, state, settings)
    if status == p.OK:
        extra = settings.gain * state.innovation / (inner(state.row, state.row) * state.variance)
        for i in range(p.shape(state.x)[0]):
            state.shift[i] += extra * state.row[i]
        apply_shift(state.x, state.shift)
    return status


step = sighting_estimator(Options, _absorb)
