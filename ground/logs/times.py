"""A log's times, as whole nanoseconds since the scenario's epoch."""

import functools
import re
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Context, Decimal
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import listed
from ground.data.tables import EXACT_SECONDS
from ground.files import BadCell, FileTable, TableFile
from ground.files.cells import Spelling
from ground.files.units import number_and_unit, size_among
from ground.logs.dates import DAY_NS, ahead_of_utc_ns, date_ns, plain_dates_ns, time_of_day_ns, unix_ns
from ground.logs.names import Column, find_column, shared_unit
from ground.scenario.log_format import NANOSECONDS_IN, TimeFormat, several

NO_TIME: Final = np.iinfo(np.int64).min
MAX_SECONDS: Final = 4_000_000_000
# Each list is tried only if the file has no name from those before it.
TIME_NAMES: Final = (
    ("t", "time", "timestamp", "utc", "time_utc"),
    ("datetime", "date_time", "time_stamp", "utc_time", "timestamp_utc", "epoch"),
    ("date", "day", "date_utc", "utc_date"),
    ("column_1",),
)

_NO_SUCH_DAY = NO_TIME + 1
_DAY_FIRST, _MONTH_FIRST = 0, 1
_ORIGINS_NS = {"unix": 0, "gps": 3657 * DAY_NS, "mjd": -40_587 * DAY_NS, "jd": -4_881_175 * DAY_NS // 2}
_EXACT = Context(prec=40, traps=[])
_DATE_FORMAT = re.compile(r"^(utc|gmt|z|unix)$|iso|yyyy|hh:mm", re.IGNORECASE)
_SHORT_YEAR = re.compile(r"\d\d?[-/.]\w+[-/.]\d\d\b")
_PLAIN_COUNT = re.compile(r"\d{1,20}(\.\d{0,9})?", re.ASCII)
_ahead_of_utc_ns = functools.cache(ahead_of_utc_ns)
time_size = functools.partial(size_among, NANOSECONDS_IN)


def _origin_ns(origin: str | date, epoch: datetime) -> int:
    """In nanoseconds of Unix time."""
    if origin == "gps":
        return _ORIGINS_NS["gps"] - ahead_of_utc_ns("GPS", epoch)
    return _ORIGINS_NS.get(origin, unix_ns(epoch)) if isinstance(origin, str) else unix_ns(origin)


class TimeParser:
    """The `Parser` of a time column whose numbers count `unit_ns` each, or of a `part` that adds to an earlier one.

    It gives each cell twice: as if a date had its day first, and its month. An empty cell gives NO_TIME.
    """

    def __init__(self, time: TimeFormat, unit_ns: int, epoch: datetime, part: bool = False) -> None:
        self._unit_ns, self._epoch, self._part = unit_ns, epoch, part
        self._takes_clock = part or isinstance(time.origin, date)
        self._unix_ns = round(Decimal(repr(time.offset)) * NANOSECONDS) - unix_ns(epoch)
        self._zero_ns = 0 if part else self._unix_ns + _origin_ns(time.origin, epoch)
        self.is_utc = time.origin in ("unix", "mjd", "jd") or (part and isinstance(time.origin, date))
        """Its days all have 86,400 s."""
        self.is_dated = time.origin != "epoch"

    def __call__(self, cells: Sequence[str], spelling: Spelling) -> Array:
        values = spelling.quickly(cells)
        if (plain := self._plain_dates(cells) if values is None else self._plain_counts(cells, values)) is not None:
            return np.repeat(plain[:, None], 2, axis=1)
        times = [self._one(cell.strip(), row, spelling) for row, cell in enumerate(cells)]
        return np.array(times, np.int64).reshape(-1, 2)

    def _plain_counts(self, cells: Sequence[str], values: Array) -> Array | None:
        exact_ns = EXACT_SECONDS * NANOSECONDS
        if abs(self._zero_ns) < exact_ns and np.all(np.abs(values) < exact_ns / self._unit_ns):
            return np.asarray(np.rint(values * self._unit_ns).astype(np.int64) + self._zero_ns)
        # A float would lose nanoseconds of these.
        if not all(map(_PLAIN_COUNT.fullmatch, cells)):
            return None
        scaled = (int(a + b.ljust(9, "0")) * self._unit_ns for a, _, b in (cell.partition(".") for cell in cells))
        times = [(count + NANOSECONDS // 2) // NANOSECONDS + self._zero_ns for count in scaled]
        return np.array(times, np.int64) if max(map(abs, times), default=0) <= MAX_SECONDS * NANOSECONDS else None

    def _plain_dates(self, cells: Sequence[str]) -> Array | None:
        unix = None if self._part else plain_dates_ns(cells)
        if unix is None or not np.all(np.abs(unix + float(self._unix_ns)) < (MAX_SECONDS - 1) * NANOSECONDS):
            return None
        self.is_dated = self.is_utc = True
        return unix + self._unix_ns

    def _one(self, cell: str, row: int, spelling: Spelling) -> list[int]:
        try:
            dated = None if self._part or cell.replace(".", "", 1).isdigit() else date_ns(cell)
        except ValueError as error:
            raise BadCell(row, f"is not a date: {error}") from error
        if dated:
            times, scale = dated
            self.is_dated, self.is_utc = True, scale == "UTC"
            shift = self._unix_ns - (0 if self.is_utc else _ahead_of_utc_ns(scale, self._epoch))
            return [_NO_SUCH_DAY if time is None else _bounded(time + shift, row) for time in times]
        if self._takes_clock and (clock := time_of_day_ns(cell)) is not None:
            return [_bounded(self._zero_ns + clock, row)] * 2
        number, unit_ns = self._number(cell, row, spelling)
        return [NO_TIME if number.is_nan() else _bounded(_EXACT.fma(number, unit_ns, self._zero_ns), row)] * 2

    def _number(self, cell: str, row: int, spelling: Spelling) -> tuple[Decimal, int]:
        if _SHORT_YEAR.match(cell):
            raise BadCell(row, "may have the day or the year first: write the year with four digits")
        text, unit = number_and_unit(cell)
        text, unit_ns = (text, time_size(unit)) if unit and time_size(unit) else (cell, self._unit_ns)
        try:
            number = _EXACT.create_decimal(spelling.plain(text, row))
        except BadCell:
            if set(cell) <= set("0123456789.,"):
                raise
            advice = ": for a time of day alone, give the date in log.time.origin" * (time_of_day_ns(cell) is not None)
            raise BadCell(row, f"is neither a number nor an ISO 8601 or other known date and time{advice}") from None
        return number, unit_ns


def _bounded(time_ns: int | Decimal, row: int) -> int:
    limit_ns = MAX_SECONDS * NANOSECONDS
    if time_ns > limit_ns:
        raise BadCell(row, f"is over {MAX_SECONDS:,} s after the epoch: set log.time.unit and log.time.origin")
    return round(max(time_ns, -limit_ns))


def usual_time_columns(file: TableFile, key: str) -> list[Column]:
    """Those that bear a usual name: one, or a date and then a time of day."""
    found = (find_column(file, names, time_size, key) for names in TIME_NAMES)
    if not (column := next(filter(None, found), None)):
        return []
    day = find_column(file, TIME_NAMES[2], time_size, key)
    if day and any(cell.isdigit() for cell in file.sample(day.place)):
        return [column] * (day != column)
    if day and day != column and any(time_of_day_ns(cell) is not None for cell in file.sample(column.place)[:1]):
        return [day, column]
    return [column]


class Clock:
    """The columns of one file that make up a time."""

    def __init__(self, file: TableFile, time: TimeFormat, epoch: datetime, key: str) -> None:
        self.time, self.key = time, key
        names = several(time.column)
        named = {name: find_column(file, [name], time_size, key) for name in names}
        found = [column for column in named.values() if column] if names else usual_time_columns(file, key)
        if len(found) < max(len(names), 1):
            missing = next((name for name in names if not named[name]), "t")
            advice = f"name the time's column in {key}.column"
            raise file.error(f"there is no column {missing} among {listed(file.names)}: {advice}")
        self.parsers: dict[str, tuple[int, TimeParser]] = {}
        for i, column in enumerate(found):
            name = file.names[column.place]
            stated = column.unit or (shared_unit([names[i]], time_size)[0] if names else "")
            size, given = time_size(stated), next(map(time_size, several(time.unit)[i:]), None)
            if size and given and size != given:
                raise file.error(f"the column {name} is not in the unit that [{key}] gives")
            if stated and not (size or given or _DATE_FORMAT.search(stated)):
                raise file.error(f"{name} is not in a known unit or in UTC: describe it in full under [{key}]")
            unit_ns = size or given or (DAY_NS if time.origin in ("mjd", "jd") else NANOSECONDS)
            self.parsers[f"{key} {i}"] = column.place, TimeParser(time, unit_ns, epoch, part=i > 0)

    @property
    def is_utc(self) -> bool:
        return any(parser.is_utc for _, parser in self.parsers.values())

    @property
    def is_dated(self) -> bool:
        return any(parser.is_dated for _, parser in self.parsers.values())

    def _both_ways(self, table: FileTable) -> Array:
        if len(columns := [table.columns[name] for name in self.parsers]) == 1:
            return columns[0]
        parts = np.array(columns)
        worst = parts.min(axis=0)
        return np.asarray(np.where(worst <= _NO_SUCH_DAY, worst, parts.sum(axis=0)))

    def orders(self, table: FileTable) -> set[int]:
        """Of day and month, those that the file's dates allow. In the wrong one, midnight is a jump of weeks."""
        if self.time.day_first is not None:
            return {_DAY_FIRST if self.time.day_first else _MONTH_FIRST}
        times = self._both_ways(table)
        if np.array_equal(times[:, 0], times[:, 1]) and _NO_SUCH_DAY not in times:
            return {_DAY_FIRST, _MONTH_FIRST}
        times = times[times[:, 0] != NO_TIME]
        possible = {order for order in (_DAY_FIRST, _MONTH_FIRST) if _NO_SUCH_DAY not in times[:, order]}
        if len(possible) == 2 and len(times) and (times[:, 0] != times[:, 1]).any():
            longest = np.diff(np.sort(times, axis=0), axis=0).max(axis=0, initial=0)
            return {order for order in possible if longest[order] < DAY_NS} or possible
        return possible

    def times(self, table: FileTable, elsewhere: set[int]) -> Array:
        """`elsewhere` are the orders of day and month that all the files allow."""
        times, orders = self._both_ways(table), self.orders(table)
        orders = orders & elsewhere or orders
        if len(orders) != 1:
            for row in np.flatnonzero(times[:, 0] != times[:, 1])[:1]:
                if not orders:
                    raise table.error("some dates have the day first, and some the month", row)
                raise table.error(f"the date may have the day or the month first: set {self.key}.day_first", row)
        time_ns = times[:, min(orders, default=0)]
        for row in np.flatnonzero(time_ns == _NO_SUCH_DAY)[:1]:
            raise table.error(f"the date does not fit {self.key}.day_first", row)
        return time_ns
