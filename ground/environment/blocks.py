"""Functions of time that are worked out a block at a time, so that memory stays flat.

Blocks begin at fixed times, so a value does not depend on what was asked before it.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from flightsw.jit import entry
from flightsw.records import Array

Series: TypeAlias = Callable[[Array], Array]
"""From seconds since the epoch (n) to a row for each (n, k)."""

_BLOCKS_KEPT = 3
_NODES = 8
_SCALES = np.array([1 / math.prod(i - j for j in range(_NODES) if j != i) for i in range(_NODES)])


def in_blocks(make: Callable[[int], Series], span: float) -> Series:
    """`make(k)` gives the function from k to k + 1 times `span`. The first block also serves earlier times."""
    block = functools.lru_cache(_BLOCKS_KEPT)(make)

    def series(t: Array) -> Array:
        numbers = np.maximum(t // span, 0).astype(np.int64)
        if (numbers == numbers[0]).all():
            return block(int(numbers[0]))(t)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        rows = np.concatenate([block(int(numbers[group[0]]))(t[group]) for group in groups])
        result = np.empty_like(rows)
        result[order] = rows
        return result

    return series


@entry
def _interpolate(samples: Array, places: Array, weights: Array, rows: Array) -> None:
    """Lagrange's polynomial through the samples nearest each place, which counts in samples from the first."""
    for k in range(len(places)):
        first = int(min(max(places[k] - (_NODES // 2 - 1), 0.0), len(samples) - _NODES))
        x, left, right = places[k] - first, 1.0, 1.0
        for i in range(_NODES):
            weights[i] = left * _SCALES[i]
            left *= x - i
        for i in range(_NODES - 1, -1, -1):
            weights[i] *= right
            right *= x - i
        for column in range(rows.shape[1]):
            total = 0.0
            for i in range(_NODES):
                total += weights[i] * samples[first + i, column]
            rows[k, column] = total


def through(samples: Array, start: float, span: float) -> Series:
    """The smooth function with these rows at even steps from `start` to the end of the span."""
    samples, step = np.array(samples, float, order="C"), span / (len(samples) - 1)

    def series(t: Array) -> Array:
        rows = np.empty((len(t), samples.shape[1]))
        _interpolate(samples, (t - start) / step, np.empty(_NODES), rows)
        return rows

    return series


def interpolated(slow: Series, span: float, intervals: int) -> Series:
    """A smooth function that is slow to call, from `intervals` + 1 samples a block."""
    return in_blocks(lambda k: through(slow(span * (k + np.linspace(0, 1, intervals + 1))), span * k, span), span)
