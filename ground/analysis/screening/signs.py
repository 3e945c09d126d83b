"""Faults that show in one sensor's own readings: gaps, frozen values and spikes."""

from typing import Final

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import erf

from flightsw.records import Array

_LATE: Final = 1.5  # usual intervals, on a regular clock
_JITTER: Final = 0.1
_NEIGHBOURS: Final = 9
_CHANCE: Final = 1e-4  # that a sound sensor has a frozen run anywhere in its log
_FEWEST_VALUES: Final = 10
_INTERPOLATION_ERROR: Final = np.array([1, -4, 6, -4, 1]) / 6
_ROUGHNESS_BLOCK: Final = 32
_SIGMA_PER_MEDIAN: Final = 1.4826
ROUGH: Final = 7.0
"""In sigma: a reading this far from the curve through its neighbours is no part of the motion."""


def runs(flags: Array, join: int = 0) -> Array:
    """The first and the stop (n, 2) of each run of True. Runs that are `join` apart, or less, are one."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    apart = edges[1:, 0] - edges[:-1, 1] > join
    return (
        np.column_stack([edges[np.append(True, apart), 0], edges[np.append(apart, True), 1]]) if len(edges) else edges
    )


def covered(spans: Array, count: int) -> Array:
    """The inverse of `runs`, for spans that may overlap."""
    firsts, stops = (np.bincount(ends, minlength=count + 1) for ends in np.clip(spans, 0, count).reshape(-1, 2).T)
    return np.asarray(np.cumsum(firsts - stops)[:-1] > 0)


def late(time_ns: Array) -> Array:
    """Which readings come after a lost one. On an irregular clock, only a long wait tells."""
    intervals = np.diff(time_ns)
    if len(intervals) < 2:
        return np.zeros(len(time_ns), bool)
    usual = median_filter(intervals, _NEIGHBOURS, mode="mirror")
    regular = np.mean(np.abs(intervals - usual) <= _JITTER * usual) > 0.5
    return np.append(False, intervals > (_LATE * usual if regular else 2 * np.quantile(intervals, 0.9, method="lower")))


def frozen(values: Array, noise: float) -> Array:
    """Which rows of `values` (n, m) are in a run of exact repeats that neither the noise nor chance would leave."""
    changes = np.abs(np.diff(values, axis=0))
    same = np.asarray(~changes.any(axis=1))
    repeats, distinct = runs(same), len(values) - int(same.sum())
    if not len(repeats) or distinct < _FEWEST_VALUES:
        return np.zeros(len(values), bool)
    quantum = changes.min(axis=0, where=changes > 0, initial=np.inf)
    chance = max(float(erf(quantum / (np.sqrt(8) * noise)).prod()), len(repeats) / distinct)
    unlikely = len(values) * chance ** np.diff(repeats)[:, 0] < _CHANCE
    return covered(repeats[unlikely] + [0, 1], len(values))


def roughness(values: Array, noise: float) -> tuple[Array, Array]:
    """How far each value is from the cubic through four neighbours, and the sigma of that thereabouts."""
    errors = np.zeros(len(values))
    if len(values) >= len(_INTERPOLATION_ERROR):
        errors[2:-2] = np.convolve(values, _INTERPOLATION_ERROR, "valid")
    blocks = np.pad(np.abs(errors), (0, -len(errors) % _ROUGHNESS_BLOCK), "reflect").reshape(-1, _ROUGHNESS_BLOCK)
    usual = np.repeat(maximum_filter1d(np.median(blocks, axis=1), 3), _ROUGHNESS_BLOCK)[: len(errors)]
    return errors, np.maximum(_SIGMA_PER_MEDIAN * usual, noise * np.linalg.norm(_INTERPOLATION_ERROR))


def spikes(errors: Array, sigma: Array) -> Array:
    """Which values alone explain the `roughness` around them. A step or a corner in the motion does not."""
    peaks = np.flatnonzero(np.abs(errors) > ROUGH * sigma)
    left = errors[peaks[:, None] + np.arange(-2, 3)] - errors[peaks, None] * _INTERPOLATION_ERROR
    alone = np.abs(left).max(axis=1, initial=0) < np.maximum(3 * sigma[peaks], 0.05 * np.abs(errors[peaks]))
    return np.isin(np.arange(len(errors)), peaks[alone])
