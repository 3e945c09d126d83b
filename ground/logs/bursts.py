"""Readings that were taken evenly but stamped in bunches: on arrival, or by a clock that counts whole seconds."""

from typing import Final

import numpy as np

from flightsw.records import Array

# A step this short, and this small a share of the long ones, is no interval between readings.
_INSTANT_NS, _SHARE = 1_000_000, 0.05
_MOST_STRETCH: Final = 1.5


def within_bursts(time_ns: Array) -> Array:
    """For each step between these sorted times, whether it lies inside a burst."""
    steps = np.diff(time_ns)
    long = np.quantile(steps[steps > 0], 0.95, method="lower") if steps.any() else 0
    return np.asarray(steps < min(_INSTANT_NS, _SHARE * long))


def spread(time_ns: Array) -> Array:
    """Each burst's readings at even steps up to the next burst, or at the usual step before a gap."""
    firsts = np.flatnonzero(np.append(True, ~within_bursts(time_ns)))
    if len(firsts) < 2:
        return time_ns
    counts = np.diff(firsts, append=len(time_ns))
    steps = np.diff(time_ns[firsts]) / counts[:-1]
    usual = np.median(steps)
    steps = np.append(np.where(steps > _MOST_STRETCH * usual, usual, steps), usual)
    ranks = np.arange(len(time_ns)) - np.repeat(firsts, counts)
    return np.asarray(np.repeat(time_ns[firsts], counts) + np.rint(ranks * np.repeat(steps, counts)).astype(np.int64))
