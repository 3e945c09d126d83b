"""A log's times, as whole nanoseconds since the scenario's epoch."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Context, Decimal
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.tables import EXACT_SECONDS
from ground.files import BadCell
from ground.files.cells import Spelling
from ground.scenario.log_format import TimeFormat

NO_TIME: Final = np.iinfo(np.int64).min
MAX_SECONDS: Final = 4_000_000_000

_UNIX = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_NS = 86_400 * NANOSECONDS
_ORIGINS_NS = {"unix": 0, "gps": 3657 * _DAY_NS, "mjd": -40_587 * _DAY_NS, "jd": -4_881_175 * _DAY_NS // 2}
_TAI_LESS_GPS = 19
_EXACT = Context(prec=40, traps=[])
_ISO = re.compile(
    r"""(?P<year>\d{4})
    (?: (?P<mark>[-/.]) (?P<month>\d\d?) (?P=mark) (?P<day>\d\d?) | -(?P<ordinal>\d{3}) | (?P<packed>\d{4})(?=T) )
    (?: (?:T|\ +) (?P<hour>[01]?\d(?=:)|[01]\d|2[0-3]) :?(?P<minute>[0-5]\d)
        (?: :?(?P<second>[0-5]\d|60) (?:[.,](?P<fraction>\d+))? )?
        \ *(?: Z | UTC | GMT | (?P<sign>[+-]) (?P<zone_hour>[01]\d) (?: :?(?P<zone_minute>[0-5]\d) )? )? )?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_LOCAL_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")


def _unix_ns(moment: date) -> int:
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _UNIX) // timedelta(microseconds=1) * 1000


def _origin_ns(origin: str | date, epoch: datetime) -> int:
    """In nanoseconds of Unix time."""
    if origin == "gps":
        import erfa

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", erfa.ErfaWarning)  # A year beyond its table has the table's last value.
            leaps = round(float(erfa.dat(*epoch.astimezone(UTC).timetuple()[:3], 0.0))) - _TAI_LESS_GPS
        return _ORIGINS_NS["gps"] - leaps * NANOSECONDS
    return _ORIGINS_NS.get(origin, _unix_ns(epoch)) if isinstance(origin, str) else _unix_ns(origin)


def _iso_ns(match: re.Match[str]) -> int:
    """In nanoseconds of Unix time. Python's own parser stops at microseconds, and knows no days of the year."""
    year, packed = int(match["year"]), match["packed"]
    if match["ordinal"]:
        day = date.fromordinal(date(year, 1, 1).toordinal() + int(match["ordinal"]) - 1)
        if day.year != year:
            raise ValueError("day is out of range for year")
    else:
        day = date(year, int(match["month"] or packed[:2]), int(match["day"] or packed[2:]))
    hour, minute, second, zone_hour, zone_minute = (
        int(part or 0) for part in match.group("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    zone = (60 * zone_hour + zone_minute) * (-1 if match["sign"] == "-" else 1)
    fraction = (int((match["fraction"] or "").ljust(10, "0")[:10]) + 5) // 10
    seconds = 60 * (60 * hour + minute - zone) + second
    return (day.toordinal() - _UNIX.toordinal()) * _DAY_NS + seconds * NANOSECONDS + fraction


class TimeParser:
    """The `Parser` of a time column whose numbers count `unit_ns` each. An empty cell gives NO_TIME."""

    def __init__(self, time: TimeFormat, unit_ns: int, epoch: datetime) -> None:
        self._unit_ns = unit_ns
        self._unix_ns = round(Decimal(repr(time.offset)) * NANOSECONDS) - _unix_ns(epoch)
        self._zero_ns = self._unix_ns + _origin_ns(time.origin, epoch)

    def __call__(self, cells: Sequence[str], spelling: Spelling) -> Array:
        values = spelling.quickly(cells)
        exact_ns = EXACT_SECONDS * NANOSECONDS
        if values is not None and abs(self._zero_ns) < exact_ns and np.all(np.abs(values) < exact_ns / self._unit_ns):
            return np.asarray(np.rint(values * self._unit_ns), np.int64) + self._zero_ns
        return np.array([self._one(cell, row, spelling) for row, cell in enumerate(cells)], np.int64)

    def _one(self, cell: str, row: int, spelling: Spelling) -> int:
        limit_ns = MAX_SECONDS * NANOSECONDS
        time_ns: int | Decimal
        if iso := _ISO.fullmatch(cell.strip()):
            try:
                time_ns = _iso_ns(iso) + self._unix_ns
            except ValueError as error:
                raise BadCell(row, f"is not a date: {error}") from error
        else:
            number = _EXACT.create_decimal(self._number(cell, row, spelling))
            if number.is_nan():
                return int(NO_TIME)
            time_ns = _EXACT.fma(number, self._unit_ns, self._zero_ns)
        if time_ns > limit_ns:
            raise BadCell(row, f"is over {MAX_SECONDS:,} s after the epoch: set log.time.unit and log.time.origin")
        return round(max(time_ns, -limit_ns))

    @staticmethod
    def _number(cell: str, row: int, spelling: Spelling) -> str:
        if _LOCAL_DATE.match(cell.strip()):
            raise BadCell(row, "may have the day or the month first: write it year first, as in 2024-02-01T12:00:00")
        try:
            return spelling.plain(cell, row)
        except BadCell:
            if set(cell.strip()) <= set("0123456789.,"):
                raise
            raise BadCell(row, "is neither a number nor an ISO 8601 date and time") from None
