"""Quaternion algebra. Arguments are arrays or tuples; results are tuples.

A quaternion is `x y z w`, the numbers for which SciPy's `Rotation.from_quat(q)` carries body vectors
into the inertial frame. With q = (0, 0, sin 45 deg, cos 45 deg), body x points along inertial y.
"""

import math
from typing import TypeAlias

from flightsw.jit import kernel, shaped
from flightsw.kernels.vector import Values, Vector, inverse_root

Quaternion: TypeAlias = tuple[float, float, float, float]

# Below this squared angle (0.1 rad) the series are exact to rounding, and cheaper than sin and cos.
_SERIES_LIMIT = 0.01


@shaped("q(>=4)")
@kernel
def quaternion(q: Values) -> Quaternion:
    """The first four elements, as a tuple."""
    return q[0], q[1], q[2], q[3]


@shaped("a(>=4) b(>=4)")
@kernel
def compose(a: Values, b: Values) -> Quaternion:
    """The Hamilton product, SciPy's `a * b`: `compose(q, mount)` carries sensor vectors to inertial."""
    ax, ay, az, aw = a[0], a[1], a[2], a[3]
    bx, by, bz, bw = b[0], b[1], b[2], b[3]
    return (
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by + ay * bw + az * bx - ax * bz,
        aw * bz + az * bw + ax * by - ay * bx,
        aw * bw - ax * bx - ay * by - az * bz,
    )


@shaped("q(>=4)")
@kernel
def conjugate(q: Values) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@shaped("q(>=4)")
@kernel
def normalise(q: Values) -> Quaternion:
    """`q` at unit length; NaN for the zero quaternion."""
    inverse = inverse_root((q[0] * q[0] + q[1] * q[1]) + (q[2] * q[2] + q[3] * q[3]))
    return q[0] * inverse, q[1] * inverse, q[2] * inverse, q[3] * inverse


@shaped("v(>=3)")
@kernel
def from_rotation_vector(v: Values) -> Quaternion:
    """The rotation by |v| radians about v."""
    square = v[0] * v[0] + v[1] * v[1] + v[2] * v[2]
    if square < _SERIES_LIMIT:
        s, s2 = square, square * square
        ratio = 0.5 + (s * (-1 / 48) + s2 * (1 / 3840 + s * (-1 / 645120) + s2 * (1 / 185794560)))
        w = 1.0 + (s * (-1 / 8) + s2 * (1 / 384 + s * (-1 / 46080) + s2 * (1 / 10321920)))
    else:
        angle = math.sqrt(square)
        ratio = math.sin(0.5 * angle) / angle
        w = math.cos(0.5 * angle)
    return ratio * v[0], ratio * v[1], ratio * v[2], w


@shaped("q(>=4)")
@kernel
def to_rotation_vector(q: Values) -> Vector:
    """The shorter of the two rotation vectors of a unit quaternion."""
    sine = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2])
    ratio = 2.0 * math.atan2(sine, abs(q[3])) / sine if sine > 0.0 else 2.0
    if q[3] < 0.0:
        ratio = -ratio
    return ratio * q[0], ratio * q[1], ratio * q[2]


@shaped("q(>=4) v(>=3)")
@kernel
def turn(q: Values, v: Values) -> Quaternion:
    """The attitude after the body turns by the rotation vector `v`, given in body axes."""
    return compose((q[0], q[1], q[2], q[3]), from_rotation_vector((v[0], v[1], v[2])))


@shaped("a(>=4) b(>=4)")
@kernel
def rotation_between(a: Values, b: Values) -> Vector:
    """The rotation vector `v`, in the body axes of `a`, for which `turn(a, v)` is `b`."""
    return to_rotation_vector(compose((-a[0], -a[1], -a[2], a[3]), (b[0], b[1], b[2], b[3])))


@shaped("q(>=4) v(>=3)")
@kernel
def rotate(q: Values, v: Values) -> Vector:
    """Carry `v` from body to inertial axes (or, with a mount, from sensor to body axes)."""
    x, y, z, w = q[0], q[1], q[2], q[3]
    tx = 2.0 * (y * v[2] - z * v[1])
    ty = 2.0 * (z * v[0] - x * v[2])
    tz = 2.0 * (x * v[1] - y * v[0])
    return v[0] + w * tx + y * tz - z * ty, v[1] + w * ty + z * tx - x * tz, v[2] + w * tz + x * ty - y * tx


@shaped("q(>=4) v(>=3)")
@kernel
def rotate_back(q: Values, v: Values) -> Vector:
    """Carry `v` from inertial to body axes: the attitude matrix times `v`."""
    return rotate((-q[0], -q[1], -q[2], q[3]), (v[0], v[1], v[2]))


@shaped("q(>=4)")
@kernel
def attitude_matrix(q: Values) -> tuple[Vector, Vector, Vector]:
    """The rows of A(q), which takes inertial components to body: row i is body axis i in inertial axes."""
    x, y, z, w = q[0], q[1], q[2], q[3]
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y + z * w), 2.0 * (x * z - y * w)),
        (2.0 * (x * y - z * w), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z + x * w)),
        (2.0 * (x * z + y * w), 2.0 * (y * z - x * w), 1.0 - 2.0 * (x * x + y * y)),
    )


@kernel
def rate_jacobian(v: Values) -> tuple[Vector, Vector, Vector]:
    """The rows of G(v): a small change `d` of the turn `v` turns the final body by G(v) d."""
    x, y, z = v[0], v[1], v[2]
    square = x * x + y * y + z * z
    if square < _SERIES_LIMIT:
        a = 1 / 2 + square * (-1 / 24 + square * (1 / 720 + square * (-1 / 40320)))
        b = 1 / 6 + square * (-1 / 120 + square * (1 / 5040 + square * (-1 / 362880)))
    else:
        angle = math.sqrt(square)
        a = (1.0 - math.cos(angle)) / square
        b = (angle - math.sin(angle)) / (square * angle)
    return (
        (1.0 - b * (y * y + z * z), a * z + b * x * y, b * x * z - a * y),
        (b * x * y - a * z, 1.0 - b * (x * x + z * z), a * x + b * y * z),
        (a * y + b * x * z, b * y * z - a * x, 1.0 - b * (x * x + y * y)),
    )
