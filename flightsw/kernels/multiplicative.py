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
from flightsw.kernels.unrolled import carry_root_unrolled, potter_steps_unrolled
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
def _transition_row(rotation: Values, coupling: Values, reach: float) -> tuple[float, ...]:
    """For one axis of the attitude: the factors of the rate states, and then of the attitude."""
    return reach * coupling[0], reach * coupling[1], reach * coupling[2], rotation[0], rotation[1], rotation[2]


@kernel
def _carry_row(wide: Array, root: Array, i: int, factors: Values) -> None:
    scale_row(wide, i, root, 3, factors[0])
    for k in range(1, 3):
        add_scaled_row(wide, i, root, 3 + k, factors[k])
    for k in range(3):
        add_scaled_row(wide, i, root, k, factors[3 + k])


@kernel
def _carry_root(root: Array, transition: Values, noise: Values, wide: Array) -> None:
    # Spelt out, because a tuple that a loop indexes costs a branch for each element.
    _carry_row(wide, root, 0, transition[0])
    _carry_row(wide, root, 1, transition[1])
    _carry_row(wide, root, 2, transition[2])
    for i in range(3):
        scale_row(wide, 3 + i, root, 3 + i, 1.0)
        for j in range(6, 12):
            wide[i, j] = wide[3 + i, j] = 0.0
        wide[i, 9 + i], wide[3 + i, 9 + i] = noise[3], noise[4]
    wide[0, 6], wide[1, 7], wide[2, 8] = noise[0], noise[1], noise[2]
    triangularise(root, wide)


@shaped("root(6, 6) turned(>=3) noise(>=3)")
@kernel
def mekf_predict(
    root: Array, turned: Values, dt: float, sign: float, noise: Values, walk: float, scratch: Record
) -> None:
    """Carry `root` (6, 6) over `dt`, in which the body turned by the rotation vector `turned`.

    `sign` is -1 if the rate states are a gyro's bias, and +1 if they are the rate itself. `noise` (3)
    is the squared angle random walk on each axis, and `walk` the rate states' random walk.
    """
    rotation, coupling = attitude_matrix(from_rotation_vector(turned)), rate_jacobian(turned)
    transition = (
        _transition_row(rotation[0], coupling[0], sign * dt),
        _transition_row(rotation[1], coupling[1], sign * dt),
        _transition_row(rotation[2], coupling[2], sign * dt),
    )
    # The five numbers of an upper triangular root of the exact process noise.
    rate_noise = walk * math.sqrt(dt)
    spread = walk * walk * dt * dt * dt * (1 / 12)
    x, y, z = (noise[0] * dt + spread, noise[1] * dt + spread, noise[2] * dt + spread)
    added = math.sqrt(x), math.sqrt(y), math.sqrt(z), 0.5 * sign * dt * rate_noise, rate_noise
    if not carry_root_unrolled(root, transition, added)[0]:
        _carry_root(root, transition, added, scratch.wide)


@kernel
def _potter_steps(root: Array, rows: Array, residual: Array, variance: Array, limit: float, scratch: Record) -> float:
    """Returns the normalised square, and leaves `root` as it was unless that is at most `limit`."""
    x, work = scratch.correction, scratch.work
    store_matrix(scratch.saved, root)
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
    if not square <= limit:
        store_matrix(root, scratch.saved)
    return square


@shaped("root(6, 6) rows(3, 3) residual(3) variance(3)")
@kernel
def mekf_update(root: Array, rows: Array, residual: Array, variance: Array, gate: float, scratch: Record) -> int:
    """Three Potter steps with `rows` (3, 3) on the attitude error, used or refused together.

    Leaves the error state in `scratch.correction`, each step's innovation and variance beside it,
    and their normalised square in `scratch.square`. Returns OK; or GATED (over `gate` sigma) or
    NOT_FINITE, with `root` as it was.
    """
    limit, out = gate * gate, (scratch.correction, scratch.innovation, scratch.variance)
    done, square = potter_steps_unrolled(root, (rows, residual, variance), limit, out)
    if not done:
        square = _potter_steps(root, rows, residual, variance, limit, scratch)
    scratch.square = square
    if square <= limit:
        return OK
    return GATED if math.isfinite(square) else NOT_FINITE
