"""Dates and times of day as people write them, in nanoseconds. Python's own parser stops at microseconds."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array

DAY_NS: Final = 86_400 * NANOSECONDS
_UNIX = datetime(1970, 1, 1, tzinfo=UTC)
_TAI_LESS_NS = {"TAI": 0, "GPS": 19 * NANOSECONDS, "TT": -32_184_000_000}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FLAGS = re.VERBOSE | re.IGNORECASE | re.ASCII
_CLOCK = r"""(?P<hour>[01]?\d(?=:)|[01]\d|2[0-3]) :?(?P<minute>[0-5]\d)
    (?: :?(?P<second>[0-5]\d|60) (?:[.,](?P<fraction>\d+))? )? (?:\ *(?P<half>[AP])M)?
    \ *(?: Z | UTC | GMT | (?P<scale>TAI|GPS|TT) )?
    (?: (?P<sign>[+-]) (?P<zone_hour>[01]\d) (?: :?(?P<zone_minute>[0-5]\d) )? )?"""
_THEN_CLOCK = rf"(?: (?:T|_|,?\ +(?:[@-]\ +)?) {_CLOCK} )?"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ +)?"
_FORMS = [
    re.compile(form + _THEN_CLOCK, _FLAGS)
    for form in (
        r"(?P<year>\d{4}) (?P<mark>[-/.]) (?P<month>\d\d?) (?P=mark) (?P<day>\d\d?)",
        r"(?P<first>\d\d?) (?P<mark>[-/.]) (?P<next>\d\d?) (?P=mark) (?P<year>\d{4})",
        r"(?P<year>\d{4}) [-/] (?P<ordinal>\d{3})",
        r"(?P<year>\d{4}) (?P<month>\d\d) (?P<day>\d\d) (?=[T_ ])",
        rf"{_WEEKDAY} (?P<day>\d\d?) \.?[-/ ]? {_NAME} ,?[-/ ]? (?P<year>\d{{4}})",
        rf"{_WEEKDAY} {_NAME} [-/ ] (?P<day>\d\d?) ,?[-/ ] (?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}}) [-/ ] {_NAME} [-/ ] (?P<day>\d\d?)",
    )
]
_TIME_OF_DAY = re.compile(rf"(?=\d\d?:){_CLOCK}", _FLAGS)
_PLAIN = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(\.\d{1,9})?Z?", re.ASCII)


def plain_dates_ns(cells: Sequence[str]) -> Array | None:
    """In Unix time, if all have the commonest ISO form, which NumPy reads far faster."""
    if not all(map(_PLAIN.fullmatch, cells)):
        return None
    try:
        return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[ns]").view(np.int64)
    except ValueError:
        return None


def unix_ns(moment: date) -> int:
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _UNIX) // timedelta(microseconds=1) * 1000


def ahead_of_utc_ns(scale: str, moment: datetime) -> int:
    import erfa

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # A year beyond its table has the table's last value.
        leaps = round(float(erfa.dat(*moment.astimezone(UTC).timetuple()[:3], 0.0)))
    return leaps * NANOSECONDS - _TAI_LESS_NS[scale]


def _clock_ns(parts: dict[str, str | None]) -> int:
    hour, minute, second, zone_hour, zone_minute = (
        int(parts[key] or 0) for key in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] in "Pp")
    zone = (60 * zone_hour + zone_minute) * (-1 if parts["sign"] == "-" else 1)
    fraction = (int((parts["fraction"] or "").ljust(10, "0")[:10]) + 5) // 10
    return (60 * (60 * hour + minute - zone) + second) * NANOSECONDS + fraction


def time_of_day_ns(text: str) -> int | None:
    match = _TIME_OF_DAY.fullmatch(text)
    return match and _clock_ns(match.groupdict())


def _days(parts: dict[str, str]) -> list[date | None]:
    year = int(parts["year"])
    if "ordinal" in parts:
        day = date.fromordinal(date(year, 1, 1).toordinal() + int(parts["ordinal"]) - 1)
        if day.year != year:
            raise ValueError("day is out of range for year")
        return [day, day]
    if "first" not in parts:
        month = _MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else int(parts["month"])
        return [date(year, month, int(parts["day"]))] * 2
    first, second = int(parts["first"]), int(parts["next"])
    return [
        date(year, second, first) if second <= 12 or first > 12 else None,
        date(year, first, second) if first <= 12 else None,
    ]


def date_ns(text: str) -> tuple[list[int | None], str] | None:
    """Unix time if the day comes first, and if the month does; and its time scale. None if it is not like a date.

    Raises ValueError for a day that does not exist.
    """
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            clock = _clock_ns(parts)
            times = [(d.toordinal() - _UNIX.toordinal()) * DAY_NS + clock if d else None for d in _days(parts)]
            return times, (parts["scale"] or "UTC").upper()
    return None
