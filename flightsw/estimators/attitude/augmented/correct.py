"""The measurement update, and the move of the estimate that it calls for."""

import math

from flightsw import plugin as p
from flightsw.estimators.attitude.augmented.measure import attitude_variance
from flightsw.estimators.attitude.augmented.states import CORE
from flightsw.kernels.carlson import carlson_update
from flightsw.kernels.linalg import fill, store, store_matrix
from flightsw.kernels.quaternion import from_rotation_vector, normalise, rotate_back, turn
from flightsw.kernels.square_root import triangularise
from flightsw.records import Record


@p.entry
def move(solution: Record, state: Record, settings: Record) -> None:
    """By `state.correction`. The attitude's uncertainty stays fixed in inertial axes, as the references are."""
    root, correction, n = state.root, state.correction, p.shape(state.root)[0]
    for i in range(n - CORE):
        state.values[i] += correction[i]
    for i in range(3):
        if settings.use_gyro:
            solution.bias[i] += correction[n - CORE + i]
            solution.rate[i] -= correction[n - CORE + i]
        else:
            solution.rate[i] += correction[n - CORE + i]
    store(solution.q, normalise(turn(solution.q, correction[n - 3 :])))
    turned = from_rotation_vector(correction[n - 3 :])
    for j in range(n):
        column = rotate_back(turned, (root[n - 3, j], root[n - 2, j], root[n - 1, j]))
        root[n - 3, j], root[n - 2, j], root[n - 1, j] = column
    store_matrix(state.turned[0], root[n - 3 :, n - 3 :])
    triangularise(state.turned[1], state.turned[0])
    store_matrix(root[n - 3 :, n - 3 :], state.turned[1])


@p.entry
def correct(bus: Record, state: Record, settings: Record, count: int, set_aside: bool) -> bool:
    """Use `count` scalars together; or refuse them together, or only test them if `set_aside`, with nothing changed.

    Each one's innovation and variance replace its residual and noise, and `state.square` is their normalised square.
    """
    store_matrix(state.saved, state.root)
    fill(state.correction, 0.0)
    state.square = 0.0
    for i in range(min(count, p.shape(state.rows)[0])):
        state.residual[i], state.variance[i] = carlson_update(
            state.correction, state.root, state.rows[i], state.residual[i], state.variance[i], state.work
        )
        state.square += state.residual[i] * state.residual[i] / state.variance[i]
    if set_aside or not (
        math.isfinite(state.square) and state.square <= settings.gate * settings.gate + max(count - 3, 0)
    ):
        store_matrix(state.root, state.saved)
        return False
    move(bus.solution, state, settings)
    state.settled_variance = attitude_variance(state.root)
    return True


@p.kernel
def report(bus: Record, state: Record, reading: Record, count: int, used: bool) -> None:
    """Send the first three innovations, and count the refusals in a row."""
    shown, outcome = min(count, 3), p.Outcome.SET_ASIDE
    if not p.is_set_aside(bus, reading):
        state.refused = 0 if used else state.refused + 1
        outcome = p.Outcome.USED if used else p.Outcome.GATED
    p.report_innovation(bus, reading, outcome, state.residual[:shown], state.variance, state.square * shown / count)
