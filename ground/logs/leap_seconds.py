"""UTC stamps fall a second behind at a leap second. The flight computer's time must not."""

from collections.abc import Mapping
from datetime import date, datetime

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.logs.dates import unix_ns

_FIRST_WHOLE_LEAP = (1972, 7)
_STEPS_AROUND = 20


def midnights(epoch: datetime) -> list[tuple[date, int]]:
    """Those that follow a leap second, with their times since the epoch."""
    import erfa

    months = [(int(year), int(month)) for year, month, _ in erfa.leap_seconds.get()]
    days = [date(*month, 1) for month in months if month >= _FIRST_WHOLE_LEAP]
    return [(day, unix_ns(day) - unix_ns(epoch)) for day in days]


def _after(time_ns: Array, midnight_ns: int) -> tuple[Array, bool | None]:
    """Which rows come after the leap, and whether the stamps show it, as a step a second short, or deny it."""
    if time_ns[0] > time_ns[-1]:
        late, shown = _after(time_ns[::-1], midnight_ns)
        return late[::-1], shown
    late, steps = time_ns >= midnight_ns, np.diff(time_ns)
    # 23:59:60 is read as 00:00:00, and a Unix clock repeats either that second or the one before it.
    near = np.flatnonzero((time_ns[1:] >= midnight_ns - NANOSECONDS) & (time_ns[:-1] < midnight_ns + NANOSECONDS))
    if not len(near):
        return late, None
    cut = near[np.argmin(steps[near])]
    around = steps[max(cut - _STEPS_AROUND, 0) : cut + _STEPS_AROUND]
    usual = np.median(around)
    if abs(steps[cut] + NANOSECONDS - usual) < NANOSECONDS / 2:
        late[near[0] + 1 : near[-1] + 2] = np.arange(near[0], near[-1] + 1) >= cut
        return late, True
    return late, False if np.abs(around - usual).max() < NANOSECONDS / 2 else None


def count_leap_seconds(times: Mapping[str, Array], epoch: datetime) -> dict[date, bool]:
    """Make each sensor's UTC times, which are in the files' order, run evenly through any leap second.

    Returns the day after each that they span, and whether it was added. A clock may have ignored it.
    """
    stamps = [time_ns for time_ns in times.values() if len(time_ns)]
    first, last = min((t.min() for t in stamps), default=0), max((t.max() for t in stamps), default=0)
    added = {}
    for day, midnight_ns in reversed(midnights(epoch) if stamps else ()):
        if max(first, 0) < midnight_ns <= last + NANOSECONDS:
            late, shown = zip(*(_after(time_ns, midnight_ns) for time_ns in stamps), strict=True)
            if any(rows.any() for rows in late):
                added[day] = True in shown or False not in shown
                for time_ns, rows in zip(stamps, late, strict=True):
                    time_ns[rows] += NANOSECONDS * added[day]
    return added
