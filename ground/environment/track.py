"""An orbit that follows the positions in a log."""

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Track
from ground.environment.blocks import Series
from ground.environment.paths import EARTH_RADIUS, GM, J2

# A velocity comes from two positions, this many seconds apart if the log allows: nearer ones give mostly their noise.
_BASELINE = 30.0
_STEP = 30.0
# Over a longer arc than this, in rad, two positions no longer say how the spacecraft got from one to the other.
_LONGEST_ARC = 1.2
_SHOTS = 8
# Seconds for which an orbit is carried on from the nearest position.
_FARTHEST = 6 * 3600.0


def _rates(states: Array, pole: Array) -> Array:
    r = np.linalg.norm(states[:, :3], axis=1, keepdims=True)
    sine, bulge = states[:, :3] @ pole[:, None] / r, GM * J2 * EARTH_RADIUS**2 / r**4
    outward = (bulge * (7.5 * sine**2 - 1.5) - GM / r**2) / r
    return np.hstack([states[:, 3:], outward * states[:, :3] - 3 * bulge * sine * pole])


def _carried(states: Array, spans: Array, pole: Array) -> Array:
    """Each state over its own span, by RK4."""
    counts = np.ceil(np.abs(spans) / _STEP)
    states, steps = states.copy(), (spans / np.maximum(counts, 1))[:, None]
    for k in range(int(counts.max(initial=0))):
        x, h = states[counts > k], steps[counts > k]
        a = _rates(x, pole)
        b = _rates(x + h / 2 * a, pole)
        c = _rates(x + h / 2 * b, pole)
        states[counts > k] = x + h / 6 * (a + 2 * b + 2 * c + _rates(x + h * c, pole))
    return states


def _partners(times: Array) -> Array:
    """For each position, the other from which to find its velocity: on the side that has one nearest the baseline."""
    later = np.searchsorted(times, times + _BASELINE).clip(max=len(times) - 1)
    sooner = (np.searchsorted(times, times - _BASELINE, side="right") - 1).clip(min=0)
    own = np.arange(len(times))
    choices = np.array([later, sooner, np.maximum(later - 1, own), np.minimum(sooner + 1, own)])
    with np.errstate(divide="ignore"):
        misfit = np.abs(np.log(np.abs(times[choices] - times) / _BASELINE))
    return np.asarray(choices[misfit.argmin(axis=0), own])


def track_path(track: Track, pole: Array) -> Series:
    """Each time is reached from the nearest position, on the orbit that also passes through another."""
    times, positions = track.time_ns / NANOSECONDS, track.positions
    partners = _partners(times)
    orbit_rates = np.sqrt(GM / np.linalg.norm(positions, axis=1) ** 3)
    usable = np.flatnonzero(np.abs(times[partners] - times) * orbit_rates < _LONGEST_ARC)
    if not len(usable):
        raise InputError("the positions in the logs are too far apart to give an orbit: a sixth of a turn will do")
    midpoints = (times[usable[1:]] + times[usable[:-1]]) / 2

    def path(t: Array) -> Array:
        rows, nearest = np.unique(usable[np.searchsorted(midpoints, t)], return_inverse=True)
        spans, apart = t - times[rows][nearest], times[partners[rows]] - times[rows]
        if np.abs(spans).max(initial=0) > _FARTHEST:
            raise InputError(f"the logs have no position within 6 hours of t = {t[np.abs(spans).argmax()]:,.0f} s")
        goal = positions[partners[rows]]
        states = np.hstack([positions[rows], (goal - positions[rows]) / apart[:, None]])
        for _ in range(_SHOTS):
            states[:, 3:] += (goal - _carried(states, apart, pole)[:, :3]) / apart[:, None]
        return _carried(states[nearest], spans, pole)

    return path
