"""Carlson's measurement update (AIAA Journal 11, 1973), which keeps a covariance root lower triangular.

With the constant states first, a time update then has only the corner of the moving ones to triangularise.
"""

import numpy as np

from flightsw.jit import entry, shape
from flightsw.kernels.rows import add_scaled_row, scale_row
from flightsw.records import Array


@entry
def carlson_update(
    x: Array, root: Array, row: Array, residual: float, variance: float, work: Array
) -> tuple[float, float]:
    """One scalar measurement, `residual` = `row` . error + noise, of which `x` (n) is the estimate so far.

    Overwrites `x`, `root` (n, n) and `work` (3, n). Returns the innovation and its variance.
    """
    n = shape(root)[0]
    innovation, total = residual - row[0] * x[0], variance
    scale_row(work, 0, root, 0, row[0])
    for i in range(1, n):
        # A sensor sees few of the states.
        if row[i] != 0.0:
            innovation -= row[i] * x[i]
            add_scaled_row(work, 0, root, i, row[i])
    before = np.sqrt(total)
    for j in range(n - 1, -1, -1):
        total += work[0, j] * work[0, j]
        after = np.sqrt(total)
        inverse = 1.0 / (before * after)
        work[1, j], work[2, j], before = before * before * inverse, work[0, j] * inverse, after
    step = innovation / total
    for i in range(n):
        gain = 0.0
        for j in range(i, -1, -1):
            old = root[i, j]
            root[i, j] = work[1, j] * old - work[2, j] * gain
            gain += old * work[0, j]
        x[i] += gain * step
    return innovation, total
