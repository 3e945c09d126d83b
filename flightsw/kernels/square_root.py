"""Covariance carried as a square root: P = root root'.

All arithmetic on the root is done in the precision of the root, float32 or float64.
"""

import math

import numpy as np

from flightsw.jit import kernel, shape
from flightsw.kernels.status import NOT_FINITE, NOT_POSITIVE, OK
from flightsw.records import Array


@kernel
def project_row(root: Array, row: Array, work: Array) -> float:
    """First half of Potter's step: leave f = root' row in work[0] and return row' P row."""
    n = shape(root)[0]
    zero = root.dtype.type(0)
    explained = zero
    for j in range(n):
        total = zero
        for i in range(n):
            total += root[i, j] * row[i]
        work[0, j] = total
        explained += total * total
    return explained  # type: ignore[no-any-return]


@kernel
def apply_row(root: Array, work: Array, variance: float, total: float, sign: float) -> None:
    """Second half of Potter's step: add (sign 1) or remove (sign -1) the projected row.

    `total` is variance + sign row' P row. Leaves P row, from before the step, in work[1].
    """
    n = shape(root)[0]
    shrink = sign / (total + np.sqrt(total * variance))
    for i in range(n):
        spread = root.dtype.type(0)
        for j in range(n):
            spread += root[i, j] * work[0, j]
        work[1, i] = spread
        step = shrink * spread
        for j in range(n):
            root[i, j] -= step * work[0, j]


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


@kernel
def potter_update(x: Array, root: Array, row: Array, residual: float, variance: float, work: Array) -> int:
    """Potter's update with one scalar measurement, `residual` = y - row x, of the given variance.

    Overwrites `x` (n), `root` (n, n) and `work` (2, n). Returns OK, or else NOT_FINITE or
    NOT_POSITIVE with `x` and `root` untouched.
    """
    return _potter(x, root, row, residual, variance, 1, work)


@kernel
def potter_downdate(x: Array, root: Array, row: Array, residual: float, variance: float, work: Array) -> int:
    """Take a measurement back out. Arguments as for `potter_update`, `residual` from the present `x`.

    Returns NOT_POSITIVE, and changes nothing, if the estimate never held that much information.
    """
    return _potter(x, root, row, residual, variance, -1, work)


@kernel
def triangularise(root: Array, wide: Array) -> None:
    """Make `root` (n, n) lower triangular with root root' = wide wide'. Overwrites `wide` (n, m).

    Modified Gram-Schmidt on the rows of `wide`; a rank defect leaves a zero column.
    """
    n, m = shape(wide)
    zero = wide.dtype.type(0)
    for k in range(n):
        square = zero
        for c in range(m):
            square += wide[k, c] * wide[k, c]
        length = np.sqrt(square)
        inverse = wide.dtype.type(1) / length if length > zero else zero
        root[k, k] = length
        for c in range(m):
            wide[k, c] *= inverse
        for i in range(k + 1, n):
            along = zero
            for c in range(m):
                along += wide[i, c] * wide[k, c]
            root[i, k] = along
            root[k, i] = zero
            for c in range(m):
                wide[i, c] -= along * wide[k, c]


@kernel
def time_update(root: Array, transition: Array, noise_root: Array, wide: Array) -> None:
    """P = transition P transition' + noise_root noise_root', by orthogonal triangularisation.

    `noise_root` is (n, m). Overwrites `root` (n, n) and the scratch `wide` (n, n + m).
    """
    n = shape(root)[0]
    for i in range(n):
        for j in range(n):
            total = root.dtype.type(0)
            for k in range(n):
                total += transition[i, k] * root[k, j]
            wide[i, j] = total
        for j in range(shape(noise_root)[1]):
            wide[i, n + j] = noise_root[i, j]
    triangularise(root, wide)


@kernel
def pack_covariance(packed: Array, root: Array) -> None:
    """The lower triangle of root root', row by row, as estimate packets carry it."""
    n, m = shape(root)
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(m):
                total += np.float64(root[i, k]) * root[j, k]
            packed[i * (i + 1) // 2 + j] = total
