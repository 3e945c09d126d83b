"""Quaternions that leap to another attitude and stay there, as a satellite's own does when its target changes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro
from flightsw.records import Array
from ground.analysis.verdict.blame import Memory
from ground.analysis.verdict.finding import Finding
from ground.data.readings import Channel
from ground.scenario import Scenario

# A leap is this large, and so many times quicker than the steps about it.
_LEAST, _QUICKER, _ABOUT = math.radians(10), 2.5, (-3, -2, -1, 1, 2, 3)
# In usual intervals. Over a longer one the body may have slewed and stopped.
_LONGEST: Final = 4.5


def sudden_turns(t: Array, quaternions: Array) -> tuple[Array, Array, Array]:
    """The times before and after each leap, and its angle. A lone wild reading makes two quick steps, and so none."""
    lengths = np.sqrt(np.einsum("ij,ij->i", quaternions, quaternions))
    rows = np.flatnonzero((np.abs(lengths - 1) < 0.05) & (np.diff(t, prepend=-np.inf) > 0))
    if len(rows) < len(t):
        t, quaternions, lengths = t[rows], quaternions[rows], lengths[rows]
    cosines = np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) / (lengths[1:] * lengths[:-1])
    angles, steps = 2 * np.arccos(np.abs(cosines).clip(max=1)), np.diff(t)
    if len(steps) <= len(_ABOUT):
        return t[:0], t[:0], t[:0]
    large = np.flatnonzero((angles > _LEAST) & (steps <= _LONGEST * np.median(steps)))
    about = np.pad(angles / steps, max(_ABOUT))[large[:, None] + max(_ABOUT) + _ABOUT].max(axis=1)
    large = large[angles[large] > _QUICKER * about * steps[large]]
    return t[large], t[large + 1], angles[large]


def with_leaps(
    findings: Iterable[Finding], scenario: Scenario, log: Mapping[str, Channel], memory: Memory
) -> list[Finding]:
    """A slew follows a change of target, so a leap takes the place of what was made of the gyro's change then."""
    findings, sensors = list(findings), scenario.sensors
    gyro = next((name for name in log if isinstance(sensors[name], Gyro)), None)
    for name in (name for name in log if sensors[name].gives_attitude):
        turns = sudden_turns(log[name].time_ns / NANOSECONDS, log[name].values)
        for start, end, angle in np.column_stack(turns).tolist():
            if gyro and _turn_between(log[gyro], start, end) > angle / 2:
                continue
            text = f"{name} jumped by {math.degrees(angle):.0f} deg between two readings, as when its target changes"
            leap = Finding("leap", start, memory.after(end), text, name)
            for old in [f for f in findings if f.start <= end and start <= f.end and not f.settings]:
                if gyro and old.sensor == gyro and old.code in ("jump", "spike"):
                    findings.remove(old)
                    leap = replace(leap, start=min(old.start, leap.start), end=max(old.end, leap.end))
            findings.append(leap)
    return findings


def _turn_between(gyro: Channel, start: float, end: float) -> float:
    """The most that the body may have turned."""
    first, last = np.searchsorted(gyro.time_ns, (round(start * NANOSECONDS), round(end * NANOSECONDS)))
    return float(np.linalg.norm(gyro.values[first : last + 1], axis=1).max(initial=0)) * (end - start)
