"""Tests of one sensor's innovations, in windows of every length: their size, their mean and their whiteness.

Short windows go first, and what they flag is left out of longer ones, so a span is no wider than its evidence.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.verdict.streams import CHUNK, Chunks, Spans, runs
from ground.data.series import Series, firsts

FALSE_ALARM: Final = 1e-3
"""The chance that one sensor's sound innovations are flagged anywhere in a run."""
TOLERATED_RATIO: Final = 2.0
"""Of variances. With noise this much above its stated size, a sigma is still good to within a half."""
USUAL_GAIN: Final = 0.05
"""Stands in where an estimator does not say how far a reading moves it."""
JUMP: Final = 4.5
"""Sigmas between one innovation and the next."""
# A mean under this many sigmas of the prediction cannot have moved the estimate by five.
_HARMLESS_MEAN: Final = 1.5
# A refused reading does no harm, so it counts for no more than this chi-square: it takes three in a row to be flagged.
_REFUSED_SQUARE: Final = 50.0
# Real noise is seldom white. So far as it forgets itself in this many readings, it may spread a mean so much more.
_SHORT_MEMORY, _MOST_SPREAD = 8, 2.5
_WHITENESS_WINDOWS: Final = (16, 64, 256)
_LARGE_MEAN: Final = 1.5
_CONDENSED: Final = 64
_LENGTHS: Final = 13
_MOST_JUMPS: Final = 2048

# The quantities of a reading, or their totals over several. The whitened innovation follows them, in the sensor's
# axes and then in inertial axes, where an error in the attitude stands still.
START, END, COUNT, FREEDOM, SQUARE, REFUSED, POWER, LAGGED, LENGTH, _CAPPED, _GAIN, _MEANS = range(12)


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


def _threshold(tests: float) -> float:
    """For one of so many tests at one length of window."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (_LENGTHS * max(tests, 1)))


def rotated(q: Array, v: Array) -> Array:
    """Quaternions (4, n) on vectors (3, n)."""

    def cross(a: Array, b: Array) -> Array:
        return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])

    twice = 2 * cross(q, v)
    return np.asarray(v + q[3] * twice + cross(q, twice))


def _binned(columns: Array, width: int) -> Array:
    count = columns.shape[1] // width
    return np.asarray(np.einsum("ijk->ij", columns[:, : count * width].reshape(len(columns), count, width)))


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
        self._steps = Chunks(self._find_jumps)
        self.count, self._seen, self._spread = 0, 0, 1.0
        self._before = np.zeros(0)

    def add(self, residuals: Residuals) -> None:
        times, used, values = residuals.time_ns / NANOSECONDS, residuals.used, residuals.values.T
        self.count += len(times)
        sigmas = np.sqrt(np.broadcast_to(residuals.variance, residuals.values.shape).T)
        # A number that is not finite is as wrong as any can be.
        white = np.nan_to_num(np.where(sigmas > 0, values / sigmas, 0), nan=1e3).clip(-1e3, 1e3)
        power = np.einsum("ij,ij->j", white, white)
        square = power if residuals.square is None else np.fmin(residuals.square, 1e6)
        gain = np.broadcast_to(residuals.gain, residuals.values.shape).T * used
        self._steps.add(np.vstack([times, sigmas, white * sigmas, gain]))
        columns = np.empty((_MEANS + (6 if len(white) == 3 else len(white)), len(times)))
        columns[START] = columns[END] = times
        columns[COUNT], columns[FREEDOM] = 1, len(white) if residuals.freedom is None else residuals.freedom
        columns[SQUARE], columns[REFUSED], columns[LENGTH] = square, ~used, np.fmin(np.square(residuals.length), 100)
        columns[_CAPPED], columns[_GAIN] = np.where(used, square, square.clip(max=_REFUSED_SQUARE)), gain.sum(axis=0)
        # The test of size sees to large innovations, and one of them must not make a mean by itself.
        white = white / np.sqrt(np.maximum(power / 25, 1))
        columns[POWER], columns[_MEANS : _MEANS + len(white)] = power.clip(max=25), white
        if len(white) == 3:
            columns[-3:] = 0 if residuals.inertial is None else np.nan_to_num(rotated(residuals.inertial.T, white))
        self._levels[0].add(columns)

    def finish(self) -> None:
        self._steps.finish()
        for chunks in self._levels:
            chunks.finish()

    def _find_jumps(self, columns: Array) -> None:
        columns = np.hstack([self._before, columns]) if self._before.size else columns
        self._before = columns[:, -3:]
        sigmas, values, gain = np.split(columns[1:], 3)
        steps = np.nan_to_num(values[:, 1:] - (1 - gain[:, :-1]) * values[:, :-1])
        white = steps / np.maximum(sigmas[:, 1:] * math.sqrt(2), 1e-300)
        squares, alike = np.square(white).sum(axis=0), (white[:, 1:] * white[:, :-1]).sum(axis=0)
        # A drift makes one step after another in the same direction.
        at = 1 + np.flatnonzero((squares[1:-1] > JUMP**2) & (np.maximum(alike[1:], alike[:-1]) < 0.4 * squares[1:-1]))
        found = np.zeros((len(at), 6))
        outward = np.linalg.norm(values[:, at + 1], axis=0) > np.linalg.norm(values[:, at], axis=0)
        found[:, : 3 + len(steps)] = np.column_stack(
            [columns[0, at + 1], np.sqrt(squares[at]), outward, steps[:, at].T]
        )
        self.jumps = np.vstack([self.jumps, found])
        self.jumps = self.jumps[np.sort(np.argsort(-self.jumps[:, 1], kind="stable")[:_MOST_JUMPS])]

    def _examine(self, columns: Array, level: int) -> None:
        """Each column of a higher level is the total of `_CONDENSED` unflagged ones below."""
        if level == 0:
            self._take_stock(columns)
        flagged, count = np.zeros(columns.shape[1], bool), columns.shape[1]
        sums = np.zeros((len(columns), count + 1))
        np.cumsum(columns[COUNT:], axis=1, out=sums[COUNT:, 1:])
        width = CHUNK // _CONDENSED * 2 if level else 1
        while width < 2 * count:
            if (new := self._test(sums, min(width, count), _CONDENSED**level)).any():
                flagged |= new
                sums[:, 1:] = np.cumsum(columns * ~flagged, axis=1)
            width *= 2 if width > 1 else 4
        if level == 0 and self._is_coloured(columns.compress(~flagged, axis=1) if flagged.any() else columns):
            flagged[:] = True
        starts, stops = runs(flagged)
        if len(starts):
            totals = np.add.reduceat(columns[COUNT : LENGTH + 1] * flagged, starts, axis=1)
            self.flagged.add(np.vstack([columns[START, starts], columns[END, stops - 1], totals]).T)
        if count >= CHUNK:
            if len(self._levels) == level + 1:
                self._levels.append(Chunks(lambda columns: self._examine(columns, level + 1)))
            condensed = _binned(columns * ~flagged, _CONDENSED)
            condensed[START] = columns[START, ::_CONDENSED][: condensed.shape[1]]
            condensed[END] = columns[END, _CONDENSED - 1 :: _CONDENSED]
            self._levels[level + 1].add(condensed)

    def _take_stock(self, columns: Array) -> None:
        self._seen += columns.shape[1]
        white = columns[_MEANS : _MEANS + 3]
        columns[LAGGED] = np.append(0, (white[:, 1:] * white[:, :-1]).sum(axis=0))
        gains = self.total_gain + np.cumsum(columns[_GAIN])
        every = np.append(np.arange(0, len(gains) - 1, 1 + self._seen // 2048), len(gains) - 1)
        self.gains.add(columns[START, every], gains[every])
        self.total_gain = float(gains[-1])
        # Differences between neighbouring means leave out the slow errors that the tests are after.
        steps = np.abs(np.diff(_binned(white, _SHORT_MEMORY))) / math.sqrt(2 * _SHORT_MEMORY)
        if steps.size:
            spread = float(np.median(steps, axis=1).max()) / NormalDist().inv_cdf(0.75)
            self._spread = min(spread, _MOST_SPREAD) if spread > 1 + 4 / math.sqrt(steps.shape[1]) else 1.0

    def _means(self, totals: Array) -> Array:
        """The size of each mean in its own sigmas, or 0 if it is harmless."""
        sizes, counts = np.abs(totals[_MEANS:]), np.maximum(totals[COUNT], 1)
        harmless = _HARMLESS_MEAN * np.sqrt(np.maximum(totals[_GAIN], 0) / np.maximum(totals[FREEDOM], 1))
        return np.asarray((sizes > harmless * counts) * sizes / (self._spread * np.sqrt(counts)))

    def _test(self, sums: Array, width: int, readings: int) -> Array:
        """Which columns lie in a window of this width that fails. Each column stands for so many readings."""
        count, stride = sums.shape[1] - 1, max(width // 4, 1 + (width > 1))
        starts = np.append(np.arange(0, count - width, stride), count - width)
        tests = self._seen / (stride * readings)
        if width == 1:
            totals = np.diff(sums[: _CAPPED + 1])
            failed = totals[REFUSED] < 0.5
        else:
            totals = sums.take(starts + width, axis=1) - sums.take(starts, axis=1)
            failed = np.ones(len(starts), bool)
        freedom = np.maximum(totals[FREEDOM], 1)
        failed &= excess(totals[_CAPPED] / TOLERATED_RATIO, freedom) > _threshold(tests)
        if width > 1:
            failed |= self._means(totals).max(axis=0) > _threshold(2 * tests * (len(sums) - _MEANS))
        if not failed.any():
            return np.zeros(count, bool)
        edges = np.zeros(count + 1)
        edges[starts[failed]] += 1
        edges[starts[failed] + width] -= 1
        return np.asarray(np.cumsum(edges[:-1]) > 0)

    def _is_coloured(self, columns: Array) -> bool:
        """Whether most windows have a large mean, though none need be large enough to be flagged alone."""
        usual = 2 * NormalDist().cdf(-_LARGE_MEAN)
        for width in _WHITENESS_WINDOWS:
            if count := columns.shape[1] // width:
                totals = _binned(columns, width)
                squares = np.square(totals[_MEANS:] / self._spread).sum(axis=1).max() / width
                self.suspicious |= bool(excess(squares, count) > 3.5)
                large = int((self._means(totals) > _LARGE_MEAN).sum(axis=1).max())
                # Chernoff's bound on the binomial tail.
                share = min(large / count, 1 - 1e-9)
                if share > 0.5:
                    surprise = share * math.log(share / usual) + (1 - share) * math.log((1 - share) / (1 - usual))
                    if 2 * count * surprise > _threshold(self._seen / CHUNK) ** 2:
                        return True
        return False
