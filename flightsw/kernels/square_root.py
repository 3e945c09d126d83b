"""Covariance carried as a square root: P = root root'.

All arithmetic on the root is done in the precision of the root, float32 or float64.
"""

import math

import numpy as np

from flightsw.jit import entry, kernel, shape, shaped
from flightsw.kernels.rows import add_scaled_row, row_product, scale_row
from flightsw.kernels.status import NOT_FINITE, NOT_POSITIVE, OK
from flightsw.kernels.unrolled import pack_unrolled
from flightsw.records import Array


@kernel
def project_row(root: Array, row: Array, work: Array) -> float:
    """First half of Potter's step: leave f = root' row in work[0] and return row' P row."""
    scale_row(work, 0, root, 0, row[0])
    for i in range(1, shape(root)[0]):
        add_scaled_row(work, 0, root, i, row[i])
    return row_product(work, 0, work, 0)  # type: ignore[no-any-return]


@kernel
def apply_row(root: Array, work: Array, variance: float, total: float, sign: float) -> None:
    """Second half of Potter's step: add (sign 1) or remove (sign -1) the projected row.

    `total` is variance + sign row' P row. Leaves P row, from before the step, in work[1].
    """
    shrink = -sign / (total + np.sqrt(total * variance))
    for i in range(shape(root)[0]):
        spread = row_product(root, i, work, 0)
        work[1, i] = spread
        add_scaled_row(root, i, work, 0, shrink * spread)


@kernel
def _potter(x: Array, root: Array, row: Array, residual: float, variance: float, sign: float, work: Array) -> int:
    real = root.dtype.type
    total = real(variance) + real(sign) * project_row(root, row, work)
    if not (math.isfinite(total) and math.isfinite(residual)):
        return NOT_FINITE
    if total <= real(0) or variance <= 0:
        return NOT_POSITIVE
    apply_row(root, work, real(variance), total, real(sign))
    step = x.dtype.type(sign) * residual / total
    for i in range(shape(root)[0]):
        x[i] += work[1, i] * step
    return OK


@shaped("root(n, n) x(n) row(n) work(>=2, >=n)")
@kernel
def potter_update(x: Array, root: Array, row: Array, residual: float, variance: float, work: Array) -> int:
    """Potter's update with one scalar measurement, `residual` = y - row x, of the given variance.

    Overwrites `x` (n), `root` (n, n) and `work` (2, n). Returns OK, or else NOT_FINITE or
    NOT_POSITIVE with `x` and `root` untouched.
    """
    return _potter(x, root, row, residual, variance, 1, work)


@shaped("root(n, n) x(n) row(n) work(>=2, >=n)")
@kernel
def potter_downdate(x: Array, root: Array, row: Array, residual: float, variance: float, work: Array) -> int:
    """Take a measurement back out. Arguments as for `potter_update`, `residual` from the present `x`.

    Returns NOT_POSITIVE, and changes nothing, if the estimate never held that much information.
    """
    return _potter(x, root, row, residual, variance, -1, work)


@shaped("root(n, n) wide(n, m)")
@entry
def triangularise(root: Array, wide: Array) -> None:
    """Make `root` (n, n) lower triangular with root root' = wide wide'. Overwrites `wide` (n, m).

    Modified Gram-Schmidt on the rows of `wide`; a rank defect leaves a zero column.
    """
    # Not a constant, on purpose: unrolled, these loops spill kilobytes of stack on a 32-bit target.
    n = len(wide)
    zero, one = wide.dtype.type(0), wide.dtype.type(1)
    for k in range(n):
        # Rows are left unscaled, so that the next one need not wait for the square root.
        square = row_product(wide, k, wide, k)
        share = one / square if square > zero else zero
        length = np.sqrt(square)
        root[k, k] = length
        for i in range(k + 1, n):
            along = row_product(wide, i, wide, k) * share
            root[i, k] = along * length
            root[k, i] = zero
            add_scaled_row(wide, i, wide, k, -along)


@shaped("root(n, n) transition(n, n) noise_root(n, m) wide(n, n + m)")
@kernel
def time_update(root: Array, transition: Array, noise_root: Array, wide: Array) -> None:
    """P = transition P transition' + noise_root noise_root', by orthogonal triangularisation.

    `noise_root` is (n, m). Overwrites `root` (n, n) and the scratch `wide` (n, n + m).
    """
    n = shape(root)[0]
    for i in range(n):
        scale_row(wide, i, root, 0, transition[i, 0])
        for k in range(1, n):
            add_scaled_row(wide, i, root, k, transition[i, k])
        for j in range(shape(noise_root)[1]):
            wide[i, n + j] = noise_root[i, j]
    triangularise(root, wide)


@shaped("root(n, m) packed(>=n * (n + 1) // 2)")
@kernel
def pack_covariance(packed: Array, root: Array) -> None:
    """The lower triangle of root root', row by row, as estimate packets carry it."""
    n, m = shape(root)
    for i in range(0 if pack_unrolled(root, packed)[0] else n):
        for j in range(i + 1):
            total = 0.0
            for k in range(m):
                total += np.float64(root[i, k]) * root[j, k]
            packed[i * (i + 1) // 2 + j] = total
