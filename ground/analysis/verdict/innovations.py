"""Tests of one sensor's innovations, in windows of every length: their size, their mean and their whiteness.

Short windows go first, and what they flag is left out of longer ones, so a span is no wider than its evidence.
"""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.verdict.streams import CHUNK, Chunks, Spans, runs
from ground.analysis.verdict.windows import (
    COUNT,
    END,
    GAIN,
    JUMP,
    LENGTH,
    MEANS,
    START,
    add_up,
    fill_lagged,
    fill_quantities,
    flag_windows,
    mark_large_steps,
    survey_means,
)
from ground.data.series import Series, firsts

FALSE_ALARM: Final = 1e-3
"""The chance that one sensor's sound innovations are flagged anywhere in a run."""
USUAL_GAIN: Final = 0.05
"""Stands in where an estimator does not say how far a reading moves it."""
# Real noise is seldom white. So far as it forgets itself in this many readings, it may spread a mean so much more.
_SHORT_MEMORY, _MOST_SPREAD = 8, 2.5
_WHITENESS_WINDOWS: Final = (16, 64, 256)
_LARGE_MEAN: Final = 1.5
_CONDENSED: Final = 64
_LENGTHS: Final = 13
_MOST_JUMPS: Final = 2048


@dataclass(frozen=True)
class Residuals:
    """Readings less predictions (n, axes), in the sensor's axes and unit, and the `variance` that they should have."""

    time_ns: Array
    values: Array
    variance: Array
    used: Array
    freedom: Any = None
    square: Array | None = None
    """The chi-square, where the axes are not independent."""
    gain: Any = USUAL_GAIN
    """For each axis, the share of the innovation that went into the estimate."""
    inertial: Array | None = None
    """Quaternions that carry the sensor's axes into inertial ones."""
    length: Any = 0.0
    """A vector's length less its reference's, in sigmas."""


def excess(square: Any, freedom: Any) -> Any:
    """A chi-square as a normal deviate, after Wilson and Hilferty. For few degrees of freedom it errs low."""
    spread = 2 / (9 * freedom)
    return (np.cbrt(square / freedom) - 1 + spread) / np.sqrt(spread)


@functools.lru_cache(maxsize=1024)
def _threshold(tests: float) -> float:
    """For one of so many tests at one length of window."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (_LENGTHS * max(tests, 1)))


@functools.lru_cache(maxsize=64)
def _windows(count: int, width: int) -> tuple[Array, int]:
    """Their starts, and the stride between them."""
    last, stride = count - width, max(width // 4, 1 + (width > 1))
    return np.minimum(np.arange(0, last + stride, stride), last), stride


def _filled(numbers: Any, shape: Any) -> Array:
    array = np.asarray(numbers, float)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _running_totals(columns: Array, flagged: Array) -> Array:
    sums = np.empty((len(columns), len(flagged) + 1), order="F")
    add_up(columns, flagged, sums)
    return sums


def _binned(sums: Array, width: int) -> Array:
    edges = sums[:, ::width]
    return np.asarray(edges[:, 1:] - edges[:, :-1], order="C")


class InnovationWatch:
    """After `finish`: the `flagged` spans with their totals from COUNT to LENGTH, and the isolated `jumps`.

    A jump is a row of its time, its size in sigmas, whether it leads away from zero, and its vector.
    """

    def __init__(self) -> None:
        self.flagged, self.jumps = Spans(LENGTH - END), np.zeros((0, 6))
        self.suspicious = False
        """The innovations are less white than chance would have them, if not by enough for a finding."""
        self.total_gain, self.gains = 0.0, Series(2048, firsts)
        self._levels = [Chunks(lambda columns: self._examine(columns, 0))]
        self.count, self._seen, self._spread = 0, 0, 1.0
        self._before = np.zeros(0)

    def add(self, residuals: Residuals) -> None:
        count, axes = shape = residuals.values.shape
        before = self._before.shape[-1]
        columns = np.empty((MEANS + (6 if axes == 3 else axes), count), order="F")
        steps = np.empty((1 + 3 * axes, before + count), order="F")
        steps[:, :before], freedom = self._before, axes if residuals.freedom is None else residuals.freedom
        fill_quantities(
            residuals.time_ns / NANOSECONDS,
            _filled(residuals.values, shape).T,
            _filled(residuals.variance, shape).T,
            _filled(residuals.gain, shape).T,
            residuals.used,
            _filled(freedom, (count,)),
            np.zeros(0) if residuals.square is None else np.asarray(residuals.square, float),
            _filled(residuals.length, (count,)),
            np.zeros((4, 0)) if residuals.inertial is None else residuals.inertial.T,
            columns,
            steps[:, before:],
        )
        self.count += count
        self._find_jumps(steps)
        self._levels[0].add(columns)

    def finish(self) -> None:
        for chunks in self._levels:
            chunks.finish()

    def _find_jumps(self, columns: Array) -> None:
        self._before, large = columns[:, -3:].copy(), np.empty(max(columns.shape[1] - 3, 0), bool)
        mark_large_steps(columns[:, 1:], large)
        if not large.any():
            return
        # For each: the two readings before the step, and the two after.
        near = columns[:, np.flatnonzero(large) + np.arange(4)[:, None]]
        sigmas, values, gain = np.split(near[1:], 3)
        steps = np.nan_to_num(values[:, 1:] - (1 - gain[:, :-1]) * values[:, :-1])
        white = steps / np.maximum(sigmas[:, 1:] * math.sqrt(2), 1e-300)
        squares, alike = np.square(white[:, 1]).sum(axis=0), (white[:, 1:] * white[:, :-1]).sum(axis=0).max(axis=0)
        found = np.zeros((len(squares), 6))
        outward = np.linalg.norm(values[:, 2], axis=0) > np.linalg.norm(values[:, 1], axis=0)
        found[:, : 3 + len(steps)] = np.column_stack([near[0, 2], np.sqrt(squares), outward, steps[:, 1].T])
        # A drift makes one step after another in the same direction.
        self.jumps = np.vstack([self.jumps, found[(squares > JUMP**2) & (alike < 0.4 * squares)]])
        self.jumps = self.jumps[np.sort(np.argsort(-self.jumps[:, 1], kind="stable")[:_MOST_JUMPS])]

    def _examine(self, columns: Array, level: int) -> None:
        """Each column of a higher level is the total of `_CONDENSED` unflagged ones below."""
        flagged, count = np.zeros(columns.shape[1], bool), columns.shape[1]
        if level == 0:
            fill_lagged(columns)
        sums = _running_totals(columns, flagged)
        if level == 0:
            self._take_stock(columns, sums)
        width = CHUNK // _CONDENSED * 2 if level else 1
        while width < 2 * count:
            if self._test(sums, min(width, count), _CONDENSED**level, flagged):
                sums = _running_totals(columns, flagged)
            width *= 2 if width > 1 else 4
        if level == 0 and self._is_coloured(sums[:, np.append(True, ~flagged)] if flagged.any() else sums):
            flagged[:], sums[:] = True, 0
        if flagged.any():
            starts, stops = runs(flagged)
            totals = np.add.reduceat(columns[COUNT : LENGTH + 1] * flagged, starts, axis=1)
            self.flagged.add(np.vstack([columns[START, starts], columns[END, stops - 1], totals]).T)
        if count >= CHUNK:
            if len(self._levels) == level + 1:
                self._levels.append(Chunks(lambda columns: self._examine(columns, level + 1)))
            condensed = _binned(sums, _CONDENSED)
            condensed[START] = columns[START, ::_CONDENSED][: condensed.shape[1]]
            condensed[END] = columns[END, _CONDENSED - 1 :: _CONDENSED]
            self._levels[level + 1].add(condensed)

    def _take_stock(self, columns: Array, sums: Array) -> None:
        count = columns.shape[1]
        self._seen += count
        every = np.append(np.arange(0, count - 1, 1 + self._seen // 2048), count - 1)
        self.gains.add(columns[START, every], self.total_gain + sums[GAIN, every + 1])
        self.total_gain += float(sums[GAIN, -1])
        # Differences between neighbouring means leave out the slow errors that the tests are after.
        steps = np.sort(np.abs(np.diff(_binned(sums[MEANS : MEANS + 3], _SHORT_MEMORY))))
        if pairs := steps.shape[1]:
            median = float((steps[:, (pairs - 1) // 2] + steps[:, pairs // 2]).max()) / 2
            spread = median / math.sqrt(2 * _SHORT_MEMORY) / NormalDist().inv_cdf(0.75)
            self._spread = min(spread, _MOST_SPREAD) if spread > 1 + 4 / math.sqrt(pairs) else 1.0

    def _test(self, sums: Array, width: int, readings: int, flagged: Array) -> bool:
        """Flag the columns in any window of this width that fails. Each column stands for so many readings."""
        starts, stride = _windows(len(flagged), width)
        tests = self._seen / (stride * readings)
        mean_limit = self._spread * _threshold(2 * tests * (len(sums) - MEANS))
        return flag_windows(starts, width, sums, _threshold(tests), mean_limit, flagged)

    def _is_coloured(self, sums: Array) -> bool:
        """Whether most windows have a large mean, though none need be large enough to be flagged alone."""
        usual = 2 * NormalDist().cdf(-_LARGE_MEAN)
        for width in _WHITENESS_WINDOWS:
            if count := (sums.shape[1] - 1) // width:
                squares, large = survey_means(sums[:, ::width], _LARGE_MEAN * self._spread)
                self.suspicious |= bool(excess(squares / (width * self._spread**2), count) > 3.5)
                # Chernoff's bound on the binomial tail.
                share = min(large / count, 1 - 1e-9)
                if share > 0.5:
                    surprise = share * math.log(share / usual) + (1 - share) * math.log((1 - share) / (1 - usual))
                    if 2 * count * surprise > _threshold(self._seen / CHUNK) ** 2:
                        return True
        return False
