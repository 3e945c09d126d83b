"""Euler's equations for a body with wheels, J w' = torque - w x (J w + momentum), and their linearisation."""

import math
from typing import Final

import numpy as np

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import clamp, store
from flightsw.kernels.quaternion import compose, normalise
from flightsw.kernels.rk4 import rk4_scratch, rk4_stepper, rk4_transition_stepper
from flightsw.kernels.vector import Values, Vector, add, cross, dot, norm, scale, subtract, times
from flightsw.records import REAL, Array, Record, filled, record

ACTUATION: Final = {"actuation": filled(torque=np.zeros(3), momentum=np.zeros(3))}
"""For `provides`. The actuator monitor leaves in `bus.actuation`, in body axes, the `torque` that wheels and coils
have put on the body over this frame, and the wheels' mean `momentum` in it."""

_FIELDS = {
    "axes": (REAL, 3, 3),
    "moments": (REAL, 3),
    "inertia": (REAL, 3, 3),
    "inverse": (REAL, 3, 3),
    "torque": (REAL, 3),
    "momentum": (REAL, 3),
    "x": (REAL, 7),
}
BODY: Final = record(**_FIELDS, scratch=rk4_scratch(7, 9))
"""`axes` are the principal ones, as rows. `x` is the rate and then the quaternion."""
PLAIN_BODY: Final = record(**_FIELDS, scratch=rk4_scratch(7))
"""Enough for `carry_body`."""
# The columns of a transition matrix: errors in the moments' logarithms, the rate and the attitude.
MOMENTS: Final = 0
RATE: Final = 3
ATTITUDE: Final = 6

# A step of RK4 that turns the body by this, in rad, errs by under 1e-7 rad.
_STEP_ANGLE = 0.1
_MOST_STEPS = 64


@kernel
def set_inertia(body: Record) -> None:
    """From `axes` and `moments`."""
    for i in range(3):
        for j in range(3):
            body.inertia[i, j] = body.inverse[i, j] = 0.0
            for k in range(3):
                body.inertia[i, j] += body.axes[k, i] * body.axes[k, j] * body.moments[k]
                body.inverse[i, j] += body.axes[k, i] * body.axes[k, j] / body.moments[k]


@kernel
def _part(body: Record, k: int, v: Values) -> Vector:
    """What principal moment k adds to the inertia times `v`."""
    return scale(body.axes[k], body.moments[k] * dot(body.axes[k], v))


@kernel
def _motion(body: Record, t: float, x: Array, rate: Array) -> None:
    omega = (x[0], x[1], x[2])
    momentum = add(times(body.inertia, omega), body.momentum)
    rate[0], rate[1], rate[2] = times(body.inverse, subtract(body.torque, cross(omega, momentum)))
    turning = compose(x[3:], (omega[0], omega[1], omega[2], 0.0))
    for i in range(4):
        rate[3 + i] = 0.5 * turning[i]


@kernel
def _derivative(body: Record, t: float, x: Array, matrix: Array, rate: Array, matrix_rate: Array) -> None:
    _motion(body, t, x, rate)
    omega, acceleration = (x[0], x[1], x[2]), (rate[0], rate[1], rate[2])
    momentum = add(times(body.inertia, omega), body.momentum)
    for j in range(9):
        d_omega = (matrix[0, j], matrix[1, j], matrix[2, j])
        d_torque = add(cross(momentum, d_omega), cross(times(body.inertia, d_omega), omega))
        if j < RATE:
            d_torque = subtract(d_torque, add(cross(omega, _part(body, j, omega)), _part(body, j, acceleration)))
        matrix_rate[0, j], matrix_rate[1, j], matrix_rate[2, j] = times(body.inverse, d_torque)
        d_attitude = add(d_omega, cross((matrix[3, j], matrix[4, j], matrix[5, j]), omega))
        matrix_rate[3, j], matrix_rate[4, j], matrix_rate[5, j] = d_attitude
        matrix_rate[6, j] = 0.0


_rk4, _rk4_with_transition = rk4_stepper(_motion), rk4_transition_stepper(_derivative)


@kernel
def _begin(body: Record, q: Array, rate: Array, dt: float) -> int:
    """Fill `body.x`. Returns how many steps `dt` needs."""
    for i in range(3):
        body.x[i] = rate[i]
    for i in range(4):
        body.x[3 + i] = q[i]
    turned = abs(dt) * (norm(rate) + norm(times(body.inverse, body.momentum)))
    return 1 + int(clamp(turned / _STEP_ANGLE, 0.0, _MOST_STEPS - 1.0)) if math.isfinite(turned) else 1


@entry
def carry_body(body: Record, q: Array, rate: Array, dt: float) -> None:
    """Carry `q` and `rate` over `dt`."""
    steps = _begin(body, q, rate, dt)
    for _ in range(steps):
        _rk4(body, 0.0, dt / steps, body.x, body.scratch)
    store(rate, body.x)
    store(q, normalise(body.x[3:]))


@entry
def tumble(body: Record, q: Array, rate: Array, dt: float, transition: Array) -> None:
    """As `carry_body`. The rows of `transition` (7, 9) become the errors in rate and attitude."""
    for i in range(7):
        for j in range(9):
            transition[i, j] = 1.0 if j == RATE + i else 0.0
    steps = _begin(body, q, rate, dt)
    for _ in range(steps):
        _rk4_with_transition(body, 0.0, dt / steps, body.x, transition, body.scratch)
    store(rate, body.x)
    store(q, normalise(body.x[3:]))
