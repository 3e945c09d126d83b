"""The full five-state filter for one axis. Unlike the two-stage filter, it can let the disturbance wander."""

from dataclasses import dataclass

import numpy as np

from flightsw import plugin as p
from flightsw.checks import not_negative
from flightsw.estimators.single_axis.pointing_filter import FilterOptions, pointing_estimator
from flightsw.kernels.linalg import inner, matrix_vector, set_diagonal, store, store_matrix
from flightsw.kernels.square_root import potter_update, project_row, time_update
from flightsw.kernels.status import GATED
from flightsw.models.single_axis import MOTION_STATES, STATES, add_command
from flightsw.records import REAL, Record, record


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    """`disturbance_noise` is the random walk of each disturbance state, in rad/s^2.5."""

    disturbance_noise: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        not_negative(self, "disturbance_noise")


STATE = record(
    moved=(REAL, STATES), noise_root=(REAL, STATES, STATES), wide=(REAL, STATES, 2 * STATES), work=(REAL, 2, STATES)
)


@p.kernel
def _in_place(track: Record, state: Record) -> None:
    """This filter works on the shared estimate and root themselves."""


@p.kernel
def _predict(track: Record, state: Record, settings: Record, dt: float) -> None:
    matrix_vector(state.moved, track.transition, track.estimate)
    store(track.estimate, state.moved)
    add_command(track.estimate, track.command, dt)
    set_diagonal(state.noise_root, settings.disturbance_noise * np.sqrt(dt))
    store_matrix(state.noise_root[:MOTION_STATES, :MOTION_STATES], track.noise_root)
    time_update(track.root, track.transition, state.noise_root, state.wide)


@p.kernel
def _update(track: Record, state: Record, measured: float, variance: float, gate: float) -> int:
    row = track.transition[0]
    track.innovation = measured - inner(track.estimate, row)
    track.variance = project_row(track.root, row, state.work) + variance
    if track.innovation**2 > gate * gate * track.variance:
        return GATED
    return potter_update(track.estimate, track.root, row, track.innovation, variance, state.work)


step = pointing_estimator(Options, STATE, _in_place, _predict, _update, _in_place)
