"""Kou's two-stage filter for one axis: angle and rate in the first stage, the disturbance in the second."""

from flightsw import plugin as p
from flightsw.estimators.single_axis.pointing_filter import FilterOptions, pointing_estimator
from flightsw.kernels.square_root import triangularise
from flightsw.kernels.two_stage import two_stage_layout, two_stage_predict, two_stage_start_correlated, two_stage_update
from flightsw.models.single_axis import DISTURBANCE_STATES, MOTION_STATES, STATES, add_command
from flightsw.records import REAL, Record, record

STATE = record(
    stages=two_stage_layout(MOTION_STATES, DISTURBANCE_STATES),
    flipped=(REAL, STATES, STATES),
    lower=(REAL, STATES, STATES),
)


@p.entry
def _adopt(track: Record, state: Record) -> None:
    # A lower triangular root of the states in reverse order is an upper triangular one.
    for i in range(STATES):
        for j in range(STATES):
            state.flipped[i, j] = track.root[STATES - 1 - i, j]
    triangularise(state.lower, state.flipped)
    two_stage_start_correlated(state.stages, track.estimate, state.lower[::-1, ::-1])


@p.kernel
def _predict(track: Record, state: Record, settings: Record, dt: float) -> None:
    n, whole = MOTION_STATES, track.transition
    two_stage_predict(state.stages, whole[:n, :n], whole[:n, n:], whole[n:, n:], track.noise_root)
    add_command(state.stages.x, track.command, dt)


@p.kernel
def _update(track: Record, state: Record, measured: float, variance: float, gate: float) -> int:
    n, row = MOTION_STATES, track.transition[0]
    status = two_stage_update(state.stages, row[:n], row[n:], measured, variance, gate)
    track.innovation, track.variance = state.stages.innovation[0], state.stages.variance[0]
    return status


@p.kernel
def _expose(track: Record, state: Record) -> None:
    n, stages = MOTION_STATES, state.stages
    for i in range(STATES):
        track.estimate[i] = stages.x[i] if i < n else stages.z[i - n]
        for j in range(n):
            track.root[i, j] = stages.root[i, j] if i < n else 0.0
        for j in range(DISTURBANCE_STATES):
            track.root[i, n + j] = stages.coupling[i, j] if i < n else stages.parameter_root[i - n, j]


step = pointing_estimator(FilterOptions, STATE, _adopt, _predict, _update, _expose)
