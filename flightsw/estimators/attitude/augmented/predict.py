"""The time update, by the gyro or by Euler's equations. Both fill `state.transition` for one common step."""

import math

from flightsw import plugin as p
from flightsw.estimators.attitude.augmented.states import CORE
from flightsw.kernels.linalg import clamp, set_diagonal, store, store_matrix
from flightsw.kernels.quaternion import attitude_matrix, from_rotation_vector, rate_jacobian
from flightsw.kernels.rows import add_scaled_row, row_product, scale_row
from flightsw.kernels.square_root import triangularise
from flightsw.kernels.unrolled import triangularise_unrolled
from flightsw.kernels.vector import Values, Vector, add, dot, scale, subtract, times, vector
from flightsw.models.kinematics import coast
from flightsw.models.rigid_body import ATTITUDE, RATE, set_inertia, tumble
from flightsw.records import Record

_NO_NOISE = (0.0, 0.0, 0.0)
_SCALE_ITERATIONS = 3
# Seconds for which an error in the rate is taken to last, in the noise that stands for its square.
_RATE_ERROR_TIME = 2.0


@p.kernel
def first_driver(state: Record, settings: Record) -> int:
    return int(clamp(settings.drivers, 0, p.shape(state.root)[0] - CORE))


@p.entry
def _carry(state: Record, settings: Record, dt: float, sign: float, white: Values) -> None:
    """Through `state.transition`, with `state.noise` as the root of the rate states' noise over `dt`.

    `sign` is -1 if those are a gyro's bias. `white` is the squared angle random walk on each axis.
    """
    root, moved, wide = state.root, state.saved, state.wide
    n, moving = p.shape(root)[0], p.shape(wide)[0]
    core, fixed, drivers = n - CORE, n - moving, first_driver(state, settings)
    # A gyro's bias does not move, so its rows stay as they are.
    first = 3 if sign < 0.0 else 0
    for i in range(first, CORE):
        scale_row(moved, i, root, core, state.transition[i, RATE])
        for k in range(1, CORE):
            add_scaled_row(moved, i, root, core + k, state.transition[i, RATE + k])
        for k in range(3 if settings.drivers >= 0 else 0):
            add_scaled_row(moved, i, root, drivers + k, state.transition[i, k])
    for i in range(first, CORE):
        scale_row(root, core + i, moved, i, 1.0)
    set_diagonal(wide, 0.0)
    for i in range(fixed, core):
        kept = math.exp(-dt * settings.forgetting[i])
        state.values[i] *= kept
        scale_row(root, i, root, i, kept)
        wide[i - fixed, moving + i - fixed] = settings.sigmas[i] * math.sqrt(1.0 - kept * kept)
    rate, attitude = moving - CORE, moving - 3
    for i in range(3):
        for j in range(3):
            wide[rate + i, moving + rate + j] = state.noise[i, j]
            wide[attitude + i, moving + rate + j] = 0.5 * sign * dt * state.noise[i, j]
        within = dot(state.noise[i], state.noise[i]) * dt * dt / 12.0
        wide[attitude + i, moving + attitude + i] = math.sqrt(white[i] * dt + within)
    for i in range(moving):
        for j in range(moving):
            wide[i, j] = root[fixed + i, fixed + j]
    if not triangularise_unrolled(wide, state.corner)[0]:
        triangularise(state.corner, wide)
    for i in range(moving):
        for j in range(moving):
            root[fixed + i, fixed + j] = state.corner[i, j]


@p.kernel
def unscaled(state: Record, settings: Record, measured: Vector) -> Vector:
    """The body rate that makes the gyro, with its scale errors, read `measured` more than its bias."""
    rate, errors = measured, state.values[first_driver(state, settings) :]
    for _ in range(_SCALE_ITERATIONS if settings.drivers >= 0 else 0):
        own = times(settings.axes, rate)
        rate = subtract(measured, times(settings.to_body, (errors[0] * own[0], errors[1] * own[1], errors[2] * own[2])))
    return rate


@p.entry
def predict_by_gyro(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    solution, transition = bus.solution, state.transition
    store(solution.rate, unscaled(state, settings, subtract(bus.gyro.rate, solution.bias)))
    dt = coast(solution, time_ns)
    if dt <= 0.0:
        return
    turned, own = scale(solution.rate, dt), times(settings.axes, solution.rate)
    rotation, coupling = attitude_matrix(from_rotation_vector(turned)), rate_jacobian(turned)
    for i in range(3):
        for k in range(3):
            axis = (settings.to_body[0, k], settings.to_body[1, k], settings.to_body[2, k])
            transition[3 + i, k] = -dt * own[k] * dot(coupling[i], axis)
            transition[3 + i, RATE + k] = -dt * coupling[i][k]
            transition[3 + i, ATTITUDE + k] = rotation[i][k]
    set_diagonal(state.noise, settings.walk * math.sqrt(dt))
    white = add(vector(settings.noise), p.held_rate_noise(bus.gyro, time_ns, settings.rate_sigma))
    _carry(state, settings, dt, -1.0, white)


@p.entry
def predict_by_euler(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    solution, body = bus.solution, state.body
    dt = p.seconds(time_ns - solution.time_ns)
    if dt <= 0.0:
        return
    for k in range(3):
        factor = math.exp(state.values[first_driver(state, settings) + k]) if settings.drivers >= 0 else 1.0
        body.moments[k] = settings.moments[k] * factor
    store_matrix(body.axes, settings.axes)
    set_inertia(body)
    store(body.torque, scale(bus.actuation.torque, settings.actuated))
    store(body.momentum, scale(bus.actuation.momentum, settings.actuated))
    tumble(body, solution.q, solution.rate, dt, state.transition)
    solution.time_ns = time_ns
    # While the rate is poorly known, the square of its error matters in w x J w.
    core, unknown = p.shape(state.root)[0] - CORE, 0.0
    for i in range(3):
        unknown += row_product(state.root, core + i, state.root, core + i)
    for i in range(3):
        for j in range(3):
            state.noise[i, j] = body.inverse[i, j] * settings.walk * math.sqrt(dt)
        state.noise[i, i] += settings.actuated * unknown * math.sqrt(dt * max(dt, _RATE_ERROR_TIME)) / 3.0
    _carry(state, settings, dt, 1.0, _NO_NOISE)
