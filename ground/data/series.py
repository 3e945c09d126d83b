"""A series of any length in fixed memory."""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from flightsw.records import Array

_POINTS_TO_A_BIN = 50
# To thin a few points costs nearly as much as to thin this many, so they wait for each other.
_MOST_WAITING = 4096

Rule: TypeAlias = Callable[[Array, Array], Array]
"""Given points as columns (x, y, ...) in order of x, and the place at which each bin starts: the points to keep."""


def firsts(points: Array, starts: Array) -> Array:
    return points[:, starts]


def greatest(points: Array, starts: Array) -> Array:
    return points[:, _places_of(np.maximum, points[1], starts)]


def extremes(points: Array, starts: Array) -> Array:
    """The least and the greatest in each bin, and the ends of the series."""
    places = [_places_of(extreme, points[1], starts) for extreme in (np.minimum, np.maximum)]
    return points[:, np.unique(np.concatenate([[0, points.shape[1] - 1], *places]))]


def means(points: Array, starts: Array) -> Array:
    """Of x and y, by the weights in the third row."""
    weights = np.add.reduceat(points[2], starts)
    return np.vstack([np.add.reduceat(points[:2] * points[2], starts, axis=1) / weights, weights])


def _places_of(extreme: np.ufunc, y: Array, starts: Array) -> Array:
    places = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), np.diff(starts, append=len(y))))
    return places[np.searchsorted(places, starts)]


class Series:
    """What a rule keeps of each of up to `bins` steps of x. Points whose x or y is not finite are left out.

    For the rules that pick out peaks, a series of up to twice `bins` points is kept whole.
    """

    def __init__(self, bins: int = 400, keep: Rule = extremes) -> None:
        self._bins, self._keep = bins, keep
        self._points = np.zeros((2, 0))
        self._step = 0.0
        self._waiting: list[Array] = []
        self._count = 0

    @property
    def step(self) -> float:
        """The width of a bin; 0 while every point is kept."""
        self._take_waiting()
        return self._step

    def add(self, x: Array, y: Array, *others: Array) -> None:
        if len(x):
            self._waiting.append(np.array([x, y, *([np.ones(len(x))] if self._keep is means else others)], float))
            self._count += len(x)
        if self._count >= _MOST_WAITING:
            self._take_waiting()

    def _take_waiting(self) -> None:
        if not self._waiting:
            return
        new = np.hstack(self._waiting) if len(self._waiting) > 1 else self._waiting[0]
        self._waiting, self._count = [], 0
        if not (finite := np.isfinite(new[:2])).all():
            new = new.compress(finite.all(axis=0), axis=1)
        if self._keep in (extremes, greatest) and new.shape[1] > 8 * self._bins:
            new = self._candidates(new)
        self._points = np.hstack([self._points, new]) if self._points.size else new
        if self._points.shape[1] > 8 * self._bins:
            self._thin()

    def _candidates(self, new: Array) -> Array:
        """All that a rule of peaks could keep. Late in a long series a piece spans few bins, and this is quicker."""
        x, y = new[:2]
        if not (self._step and (x[1:] >= x[:-1]).all()):
            return new
        self._widen(float(x[-1] - self._points[0, 0]))
        first, last = math.floor(x[0] / self._step), math.floor(x[-1] / self._step)
        if last - first > len(x) / _POINTS_TO_A_BIN:
            return new
        edges = sorted({0, *x.searchsorted(self._step * np.arange(first + 1, last + 1)).tolist(), len(x)})
        kept = {0, len(x) - 1}
        for start, stop in itertools.pairwise(edges):
            kept |= {start + int(y[start:stop].argmin()), start + int(y[start:stop].argmax())}
        return new[:, sorted(kept)]

    def points(self) -> Array:
        """Rows of x, ascending, then y and the others."""
        if self.step or self._points.shape[1] > (2 * self._bins if self._keep in (extremes, greatest) else 1):
            self._thin()
        return self._sorted()

    def series(self) -> tuple[Array, Array]:
        x, y, *_ = self.points()
        return x, y

    def _sorted(self) -> Array:
        return self._points.take(np.argsort(self._points[0], kind="stable"), axis=1)

    def _widen(self, span: float) -> None:
        # Steps are powers of two and never shrink, so each bin is a union of earlier ones.
        self._step = max(self._step, 2.0 ** math.ceil(math.log2(max(span, 0) / self._bins or 1e-100)))

    def _thin(self) -> None:
        points = self._sorted()
        self._widen(float(points[0, -1] - points[0, 0]))
        self._points = self._keep(points, np.flatnonzero(np.diff(np.floor(points[0] / self._step), prepend=-np.inf)))
