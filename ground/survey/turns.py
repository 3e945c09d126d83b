"""Which unit, axes and convention make a gyro's turns those that another sensor saw.

This finds gross differences, several at once, with no noise and no reference known. What is left is for `crosscheck`.
"""

import itertools
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.records import Array

AXES: Final = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
)
"""Every way to reorder and reverse three axes. The first changes nothing."""
# A turn of this many rad stands out of noise, and still nearly adds as a vector.
_GOOD_TURN, _MOST_PAIRS, _FEWEST_PAIRS = 0.12, 1500, 6
_HOLE = 4.0
_LIVELY = 0.88  # a quantile
# Shares of the turn that stay unexplained: by an explanation at all; and by one as good as the best, or far better.
_EXPLAINED, _AS_GOOD, _FAR_BETTER = 0.5, 1.35, 0.5


@dataclass(frozen=True)
class Track:
    """Times in s, strictly increasing; and rates, unit vectors or unit quaternions."""

    t: Array
    values: Array

    @staticmethod
    def of(t: Array, values: Array, unit_length: bool = True) -> "Track":
        """A sensor that is logged more often than it reads repeats itself, and only the first of each counts."""
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        keep = np.append(True, np.diff(t) > 0)
        if unit_length:
            fresh = np.append(True, np.diff(values, axis=0).any(axis=1))
            keep &= (lengths[:, 0] > 0) & (fresh | (fresh.sum() < _FEWEST_PAIRS))
            keep &= (np.abs(lengths[:, 0] - 1) < 0.05) | (values.shape[1] == 3)
        return Track(t[keep], values[keep] / (lengths[keep] if unit_length else 1))

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.t))) if len(self.t) > 1 else 1.0

    def changes(self, first: Array, last: Array) -> Array:
        """Of an attitude, as rotation vectors in its own axes; or of a vector."""
        if self.values.shape[1] == 3:
            return np.asarray(self.values[last] - self.values[first])
        return np.asarray(
            (Rotation.from_quat(self.values[first]).inv() * Rotation.from_quat(self.values[last])).as_rotvec()
        )

    def effects(self, first: Array, last: Array) -> Array:
        """Matrices that give `changes` from a small turn."""
        if self.values.shape[1] == 4:
            return np.broadcast_to(np.eye(3), (len(first), 3, 3))
        return np.asarray(np.cross(np.eye(3), (self.values[first] + self.values[last])[:, None] / 2))

    def covered(self, first: Array, last: Array) -> Array:
        """Whether this has readings throughout each of these spans of time."""
        holes = np.append(0, np.cumsum(np.diff(self.t) > _HOLE * self.step))
        start, stop = (
            np.searchsorted(self.t, first, "right") - 1,
            np.searchsorted(self.t, last).clip(max=len(holes) - 1),
        )
        return np.asarray((first >= self.t[0]) & (last <= self.t[-1]) & (holes[start] == holes[stop]))

    def pairs(self, lag: int, within: "Track") -> tuple[Array, Array]:
        first = np.arange(max(len(self.t) - lag, 0))
        spans = self.t[first + lag] - self.t[first]
        first = first[within.covered(self.t[first], self.t[first + lag]) & (spans < _HOLE * lag * self.step)]
        first = first[:: 1 + len(first) // _MOST_PAIRS]
        return first, first + lag

    def telling_lag(self, within: "Track") -> int:
        """The least at which its livelier readings differ by a good turn."""
        lag = 1
        while 16 * lag < len(self.t) and len(self.pairs(2 * lag, within)[0]) > 4 * _FEWEST_PAIRS:
            if np.quantile(np.linalg.norm(self.changes(*self.pairs(lag, within)), axis=1), _LIVELY) > _GOOD_TURN:
                break
            lag *= 2
        return lag


@dataclass(frozen=True)
class Match:
    """The sensor turns by `scale` x `matrix` x the gyro's sum, but for a share that is `left`."""

    matrix: Array
    scale: float
    left: float
    is_unique: bool = True
    is_fitted: bool = False
    """The matrix is a rotation of any angle, and not one of AXES."""

    @property
    def explains(self) -> bool:
        return self.left < _EXPLAINED


class Comparison:
    def __init__(self, gyro: Track, sensor: Track) -> None:
        first, last = sensor.pairs(sensor.telling_lag(gyro), gyro)
        steps = np.diff(gyro.t)[:, None] * (gyro.values[1:] + gyro.values[:-1]) / 2
        total = np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
        at = np.column_stack([np.interp(sensor.t, gyro.t, axis) for axis in total.T])
        sums, changes = at[last] - at[first], sensor.changes(first, last)
        sizes = np.linalg.norm(sums, axis=1)
        # At rest there is only noise, and the largest turns do not add as vectors.
        middle, most = np.quantile(sizes, (0.5, 0.98)) if len(sizes) > 40 else (0.0, sizes.max(initial=0))
        if len(sizes) > 40 and np.quantile(np.linalg.norm(changes, axis=1), _LIVELY) > _GOOD_TURN / 2:
            most = min(most, 3 * np.quantile(sizes, _LIVELY))
        lively = (sizes > max(middle, most / 5)) & (sizes <= most)
        self._sums, self._changes = sums[lively], changes[lively]
        self._effects = sensor.effects(first, last)[lively]
        self._typical = float(np.median(np.linalg.norm(self._changes, axis=1))) if lively.any() else 0.0
        self.rate = self._typical / float(np.median(sensor.t[last] - sensor.t[first])) if len(first) else 0.0
        self.is_possible = lively.sum() >= _FEWEST_PAIRS and self._typical > 0

    def _predicted(self, matrix: Array) -> Array:
        return np.asarray(np.einsum("nij,nj->ni", self._effects, self._sums @ matrix.T))

    def left(self, matrix: Array) -> float:
        """A jump or a shake counts for no more than a typical turn."""
        misfits = np.linalg.norm(self._changes - self._predicted(matrix), axis=1)
        return float(np.quantile(misfits, 0.6) / self._typical)

    def _scaled(self, matrix: Array, scale: float | None) -> Match:
        if scale is None:
            sizes = np.linalg.norm(self._predicted(matrix), axis=1)
            scale = float(np.median(np.linalg.norm(self._changes, axis=1) / sizes.clip(1e-300)))
        return Match(matrix, scale, self.left(scale * matrix))

    def _rotation(self, start: Match, scale: float | None) -> Match:
        """By reweighted least squares, from the best of AXES."""
        match = start
        for _ in range(15):
            turns = match.scale * self._sums @ match.matrix.T
            misfits = self._changes - self._predicted(match.scale * match.matrix)
            sizes = np.linalg.norm(misfits, axis=1)
            weights = 1 / np.hypot(sizes, np.median(sizes) + 1e-15)[:, None]
            slopes = -self._effects @ np.cross(np.eye(3), turns[:, None]) * weights[..., None]
            step, _, _, strengths = np.linalg.lstsq(slopes.reshape(-1, 3), (misfits * weights).ravel(), rcond=0.02)
            match = self._scaled(Rotation.from_rotvec(step).as_matrix() @ match.matrix, scale)
        return Match(match.matrix, match.scale, match.left, bool(strengths[-1] > 0.15 * strengths[0]), True)

    def best(self, scale: float | None = None, handedness: float | None = None) -> Match:
        """Of those that fit about as well, the one that changes least."""
        tried = [self._scaled(m, scale) for m in AXES if handedness in (None, round(np.linalg.det(m)))]
        least = min(tried, key=lambda match: match.left)
        close = [match for match in tried if match.left <= _AS_GOOD * least.left + 0.01]
        match = max(close, key=lambda match: (np.trace(match.matrix), -match.left))
        starts = sorted(tried, key=lambda match: match.left)[:4] if match.left > 0.02 else []
        fitted = min((self._rotation(start, scale) for start in starts), key=lambda m: m.left, default=match)
        if fitted.left < _FAR_BETTER * least.left:
            return fitted
        return Match(match.matrix, match.scale, match.left, len(close) == 1)
