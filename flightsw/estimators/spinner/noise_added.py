"""The extended Kalman filter with noise added to its covariance root at each sighting (Foudriat, eq. 33)."""

from dataclasses import dataclass, field
from typing import Any, Literal

from flightsw import plugin as p
from flightsw.estimators.spinner.sighting_filter import (
    FilterOptions,
    StateNoise,
    apply_shift,
    correct,
    predict,
    sighting_estimator,
)
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.square_root import triangularise
from flightsw.records import Record


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    """`noise` is the diagonal W. The form "sum" is the report's S + W; "qr" adds W W' to the covariance.

    S + W changes the covariance by far more than W W', so one form's W does not suit the other.
    """

    noise: StateNoise = field(default_factory=StateNoise)
    form: Literal["sum", "qr"] = "sum"

    def own_state(self, n: int) -> dict[str, Any]:
        return {"wide": (self.root_type, n, 2 * n)}

    def own_settings(self, vehicle: p.Vehicle) -> dict[str, Any]:
        return {"added": self.noise.diagonal(vehicle.model).diagonal(), "orthogonal": self.form == "qr"}


@p.kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    n = p.shape(state.x)[0]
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


step = sighting_estimator(Options, _absorb)
