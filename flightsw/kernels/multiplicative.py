"""The two steps of a square-root multiplicative extended Kalman filter.

The error state is (attitude error in body axes, three rate states), with P = root root'.
"""

import math

from flightsw.jit import kernel, shaped
from flightsw.kernels.linalg import fill, store_matrix
from flightsw.kernels.quaternion import attitude_matrix, from_rotation_vector, rate_jacobian
from flightsw.kernels.rows import add_scaled_row, row_product, scale_row
from flightsw.kernels.square_root import apply_row, triangularise
from flightsw.kernels.status import GATED, NOT_FINITE, OK
from flightsw.kernels.unrolled import triangularise_unrolled
from flightsw.kernels.vector import Values
from flightsw.records import REAL, Array, Record, record

MEKF_SCRATCH = record(
    wide=(REAL, 6, 12),
    saved=(REAL, 6, 6),
    work=(REAL, 2, 6),
    correction=(REAL, 6),
    innovation=(REAL, 3),
    variance=(REAL, 3),
    square=REAL,
)


@kernel
def _carry_row(wide: Array, root: Array, i: int, rotation: Values, coupling: Values, reach: float) -> None:
    scale_row(wide, i, root, 3, reach * coupling[0])
    for k in range(1, 3):
        add_scaled_row(wide, i, root, 3 + k, reach * coupling[k])
    for k in range(3):
        add_scaled_row(wide, i, root, k, rotation[k])


@shaped("root(6, 6) turned(>=3) noise(>=3)")
@kernel
def mekf_predict(
    root: Array, turned: Values, dt: float, sign: float, noise: Values, walk: float, scratch: Record
) -> None:
    """Carry `root` (6, 6) over `dt`, in which the body turned by the rotation vector `turned`.

    `sign` is -1 if the rate states are a gyro's bias, and +1 if they are the rate itself. `noise` (3)
    is the squared angle random walk on each axis, and `walk` the rate states' random walk.
    """
    wide = scratch.wide
    rotation = attitude_matrix(from_rotation_vector(turned))
    coupling = rate_jacobian(turned)
    # An upper triangular root of the exact process noise, which needs no division.
    rate_noise = walk * math.sqrt(dt)
    spread = rate_noise * rate_noise * dt * dt / 12.0
    # Spelt out, because a tuple that a loop indexes costs a branch for each element.
    _carry_row(wide, root, 0, rotation[0], coupling[0], sign * dt)
    _carry_row(wide, root, 1, rotation[1], coupling[1], sign * dt)
    _carry_row(wide, root, 2, rotation[2], coupling[2], sign * dt)
    for i in range(3):
        scale_row(wide, 3 + i, root, 3 + i, 1.0)
        for j in range(6, 12):
            wide[i, j] = wide[3 + i, j] = 0.0
        wide[i, 6 + i] = math.sqrt(noise[i] * dt + spread)
        wide[i, 9 + i] = 0.5 * sign * dt * rate_noise
        wide[3 + i, 9 + i] = rate_noise
    if not triangularise_unrolled(root, wide):
        triangularise(root, wide)


@shaped("root(6, 6) rows(3, 3) residual(3) variance(3)")
@kernel
def mekf_update(root: Array, rows: Array, residual: Array, variance: Array, gate: float, scratch: Record) -> int:
    """Three Potter steps with `rows` (3, 3) on the attitude error, used or refused together.

    Leaves the error state in `scratch.correction`, each step's innovation and variance beside it,
    and their normalised square in `scratch.square`. Returns OK; or GATED (over `gate` sigma) or
    NOT_FINITE, with `root` as it was.
    """
    x, work = scratch.correction, scratch.work
    for i in range(6):
        scale_row(scratch.saved, i, root, i, 1.0)
    fill(x, 0.0)
    square = 0.0
    for axis in range(3):
        a, b, c = rows[axis, 0], rows[axis, 1], rows[axis, 2]
        scale_row(work, 0, root, 0, a)
        add_scaled_row(work, 0, root, 1, b)
        add_scaled_row(work, 0, root, 2, c)
        total = variance[axis] + row_product(work, 0, work, 0)
        innovation = residual[axis] - (a * x[0] + b * x[1] + c * x[2])
        apply_row(root, work, variance[axis], total, 1.0)
        weighted = innovation / total
        for i in range(6):
            x[i] += work[1, i] * weighted
        square += innovation * weighted
        scratch.innovation[axis] = innovation
        scratch.variance[axis] = total
    scratch.square = square
    if square <= gate * gate:
        return OK
    store_matrix(root, scratch.saved)
    return GATED if math.isfinite(square) else NOT_FINITE
