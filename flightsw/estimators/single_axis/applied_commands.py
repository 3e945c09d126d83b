"""What an estimator knows of the commands that an actuator applied, when its reports come late, or not at all."""

from typing import Any, Final

import numpy as np

from flightsw import plugin as p
from flightsw.kernels.linalg import clamp
from flightsw.records import REAL, Record, record

HISTORY: Final = 32
"""How many of the filter's steps are remembered."""
# The usual interval between reports changes by this factor at most, so that a lost report stands out.
_INTERVAL_DRIFT = 1.2
_LOST_REPORT = 1.5
_MEMORY = 8
# Without reports the actuator's delay is unknown: allow for this many frames.
_UNKNOWN_DELAY = 5.0

COMMAND_FIELDS: Final[dict[str, Any]] = {
    "time_ns": "i8",
    "command": REAL,
    "reported_ns": "i8",
    "interval": REAL,
    "change": REAL,
    "issued": REAL,
    "mismatch": REAL,
    "reported": "u1",
    "step_count": "i8",
    "steps": (record(start_ns="i8", command=REAL), HISTORY),
}
"""For the record `track`. `time_ns` is the filter's time, `command` the one taken to be in force, and `issued` the
controller's last. Of the reports, `interval` is the usual spacing, `change` the mean square step, and `mismatch`
the mean square distance from `issued`.
"""


@p.kernel
def forget_commands(track: Record, time_ns: int, interval: float) -> None:
    # A report of this very time is still news.
    track.time_ns, track.reported_ns = time_ns, time_ns - 1
    track.interval = interval
    track.command = track.change = track.mismatch = 0.0
    track.reported = track.step_count = 0


@p.kernel
def record_step(track: Record, time_ns: int) -> None:
    """The filter has moved to `time_ns` under `track.command`."""
    step = track.steps[track.step_count % HISTORY]
    step.start_ns, step.command = track.time_ns, track.command
    track.step_count += 1
    track.time_ns = time_ns


@p.kernel
def held_variance(track: Record, time_ns: int) -> float:
    """Of the last reported command, as a guess at the one in force at `time_ns`."""
    reports = p.seconds(time_ns - track.reported_ns) / track.interval
    return float(track.change * reports * reports)


@p.kernel
def take_report(track: Record, reading: Record) -> float:
    """Returns the variance of the reported command as the mean since the filter's time: 0 unless reports were lost."""
    age = p.seconds(reading.time_ns - track.reported_ns)
    change = (reading.value[0] - track.command) ** 2 / max(age / track.interval, 1.0)
    covered = p.seconds(reading.time_ns - track.time_ns) / track.interval
    track.mismatch += ((reading.value[0] - track.issued) ** 2 - track.mismatch) / _MEMORY
    if track.reported:
        track.change += (change - track.change) / _MEMORY
        track.interval = clamp(age, track.interval / _INTERVAL_DRIFT, track.interval * _INTERVAL_DRIFT)
    track.command, track.reported_ns, track.reported = reading.value[0], reading.time_ns, 1
    return float(max(track.change, change) * (covered - 1.0) ** 2) if covered > _LOST_REPORT else 0.0


@p.entry
def guess_command(track: Record, time_ns: int) -> float:
    """Hold the last report, or take the controller's word if that has been the better guide. Returns a variance."""
    # The error of a guess persists, and the filter takes each step's as independent.
    persistence = p.seconds(time_ns - track.reported_ns) / p.seconds(time_ns - track.time_ns)
    held = held_variance(track, time_ns)
    if held < track.mismatch:
        return held * persistence
    jump, track.command = _UNKNOWN_DELAY * (track.issued - track.command), track.issued
    return float(max(track.mismatch, track.change) * persistence + jump * jump)


@p.kernel
def commands_since(track: Record, time_ns: int) -> float:
    """The integral of command x (t - `time_ns`) up to the filter's time; NaN if the history is too short."""
    total, stop = 0.0, p.seconds(track.time_ns - time_ns)
    for back in range(clamp(track.step_count, 0, HISTORY)):
        step = track.steps[(track.step_count - 1 - back) % HISTORY]
        start = max(p.seconds(step.start_ns - time_ns), 0.0)
        total += 0.5 * step.command * (stop * stop - start * start)
        if start == 0.0:
            return float(total)
        stop = start
    return np.nan
