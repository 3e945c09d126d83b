"""Functions of time that are worked out a block at a time, so that memory stays flat.

Blocks begin at fixed times, so a value does not depend on what was asked before it.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from flightsw.records import Array

Series: TypeAlias = Callable[[Array], Array]
"""From seconds since the epoch (n) to a row for each (n, k)."""

_BLOCKS_KEPT = 3
_SPLINE_DEGREE = 5


def in_blocks(make: Callable[[int], Series], span: float) -> Series:
    """`make(k)` gives the function from k to k + 1 times `span`. The first block also serves earlier times."""
    block = functools.lru_cache(_BLOCKS_KEPT)(make)

    def series(t: Array) -> Array:
        numbers = np.maximum(t // span, 0).astype(np.int64)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        rows = np.concatenate([block(int(numbers[group[0]]))(t[group]) for group in groups])
        result = np.empty_like(rows)
        result[order] = rows
        return result

    return series


def splined(slow: Series, span: float, intervals: int) -> Series:
    """A smooth function that is slow to call, as splines through `intervals` + 1 samples a block."""

    def make(number: int) -> Series:
        from scipy.interpolate import make_interp_spline

        t = span * (number + np.linspace(0, 1, intervals + 1))
        spline: Series = make_interp_spline(t, slow(t), _SPLINE_DEGREE)
        return spline

    return in_blocks(make, span)
