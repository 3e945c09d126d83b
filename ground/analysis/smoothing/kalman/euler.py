"""A rigid body's own motion over an interval, for an arc with no gyro. What is left unexplained is a torque.

The rate is about the principal axes, and the inertia's states are the logarithms of the factors on its moments.
"""

import math
from typing import Final

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import normalise, turn
from flightsw.kernels.vector import Vector, add, cross, norm, scale, subtract, vector
from flightsw.records import Array, Record
from ground.analysis.matrices import ZERO_VECTOR, Matrix, apply_back, matrix
from ground.analysis.smoothing.kalman.problem import ABSENT, Work, attitude, part, set_attitude

_LARGEST_TURN: Final = 0.05  # rad in one step of the integration
_MOST_STEPS: Final = 2000


@kernel
def _products(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2], a[2] * b[0], a[0] * b[1]


@kernel
def _each(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@kernel
def _differences(a: Vector) -> Vector:
    return a[1] - a[2], a[2] - a[0], a[0] - a[1]


@entry
def _runge_kutta(ratios: Vector, rate: Vector, h: float) -> tuple[Vector, Vector]:
    """The rate after `h` seconds, and its mean over them."""
    slope: Vector = ZERO_VECTOR
    end, mean = rate, ZERO_VECTOR
    for reach, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        stage = add(rate, scale(slope, reach * h))
        slope = _each(ratios, _products(stage, stage))
        end, mean = add(end, scale(slope, weight * h)), add(mean, scale(stage, weight))
    return end, mean


@entry
def _slopes(
    axes: Matrix, ratios: Vector, rate: Vector, by_inertia: Vector, spin: Vector, tilt: Vector
) -> tuple[Vector, Vector]:
    """How errors in the rate and the attitude change. `by_inertia` is the error in the `ratios`."""
    gyroscopic = _each(ratios, add(_products(spin, rate), _products(rate, spin)))
    turning = subtract(apply_back(axes, spin), cross(apply_back(axes, rate), tilt))
    return add(gyroscopic, _each(by_inertia, _products(rate, rate))), turning


@entry
def tumble(model: Record, dt: float, x: Array, work: Work) -> None:
    """Fill the rate and attitude of the work's `carried` state, and their rows of an identity `transition`."""
    transition, a, p, axes = work.transition, model.attitude, model.inertia, matrix(model.axes)
    logs = ZERO_VECTOR if p == ABSENT else part(x, p)
    moments = _each(vector(model.moments), (math.exp(logs[0]), math.exp(logs[1]), math.exp(logs[2])))
    inverses = 1.0 / moments[0], 1.0 / moments[1], 1.0 / moments[2]
    ratios, rate, q = _each(_differences(moments), inverses), vector(x), attitude(x)
    turned = norm(rate) * dt / _LARGEST_TURN
    steps = 1 + (int(turned) if turned < _MOST_STEPS else _MOST_STEPS)
    h = dt / steps
    for _ in range(steps):
        end, mean = _runge_kutta(ratios, rate, h)
        q = turn(q, apply_back(axes, add(scale(mean, h), scale(cross(rate, end), h * h / 12))))
        for j in range(len(transition)):
            if j >= 3 and j < a and not (p != ABSENT and p <= j < p + 3):
                continue
            grown = ZERO_VECTOR if p == ABSENT else part(transition[:, j], p)
            by_inertia = subtract(_each(_differences(_each(moments, grown)), inverses), _each(ratios, grown))
            spin, tilt = part(transition[:, j], 0), part(transition[:, j], a)
            # The midpoint rule is enough for a Jacobian.
            first = _slopes(axes, ratios, mean, by_inertia, spin, tilt)
            halfway = add(spin, scale(first[0], h / 2)), add(tilt, scale(first[1], h / 2))
            second = _slopes(axes, ratios, mean, by_inertia, halfway[0], halfway[1])
            store(transition[:3, j], add(spin, scale(second[0], h)))
            store(transition[a:, j], add(tilt, scale(second[1], h)))
        rate = end
    store(work.carried[:3], rate)
    set_attitude(work.carried, normalise(q))
