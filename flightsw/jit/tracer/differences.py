"""`jacobian` as it runs on plain arrays. In a trace, `derivatives` takes its place."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.records import Array

# It balances truncation against rounding: the cube root of float64's precision.
_STEP = 6e-6


def jacobian(f: Callable[..., Any], x: Any, *args: Any) -> Array:
    """The derivative of `f(x, *args)` with respect to `x`, with the shape of the result and then that of `x`.

    Compiled, it is exact. On plain arrays it takes central differences, which are good to about ten digits.
    """
    at = np.array(x, float)
    columns = []
    for index in np.ndindex(at.shape):
        step = np.zeros(at.shape)
        step[index] = 2.0 ** round(math.log2(_STEP * np.fmax(1.0, np.nan_to_num(abs(at[index])))))
        columns.append((np.array(f(at + step, *args), float) - f(at - step, *args)) / (2 * step[index]))
    return np.stack(columns, axis=-1).reshape(columns[0].shape + at.shape)
