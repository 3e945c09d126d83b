"""Read sensor logs. Whatever is skipped is counted, and whatever is in doubt is refused."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError, counted, listed, nearest, unknown
from ground.data.readings import Channel
from ground.files import FileTable, TableFile, column_key
from ground.files.delimited import BadRow
from ground.files.header import KEY, VALUE, Role
from ground.files.long_form import VALUE_KEYS
from ground.files.text import NotATable
from ground.files.units import SizeOf, splits
from ground.files.unpack import Found, find_tables
from ground.logs.bursts import spread
from ground.logs.channels import Rows, make_channel
from ground.logs.columns import POSITION, Position, SensorColumns, sensor_columns
from ground.logs.frames import in_inertial_axes
from ground.logs.leap_seconds import count_leap_seconds
from ground.logs.ledger import Ledger, places
from ground.logs.own_faults import FAULT_MARK, marks_of
from ground.logs.times import NO_TIME, TIME_NAMES, Clock, time_size
from ground.scenario import Scenario
from ground.scenario.log_format import NANOSECONDS_IN, several

_YEAR_NS = 365 * NANOSECONDS_IN["day"]
_UNIX_SECONDS = (1.2e9, 2.2e9)  # The years 2008 to 2039
_QUATERNION_TOLERANCE = 0.05


@dataclass(frozen=True)
class SensorLog:
    """The readings of each sensor that has any. `findings` go into the summary."""

    channels: dict[str, Channel]
    findings: dict[str, Any] = field(default_factory=dict)
    positions: Channel | None = None
    """The spacecraft's, in m and inertial axes."""
    faulted: frozenset[str] = frozenset()
    """The `mark` of each fault that a run has already put into these readings."""


@dataclass(frozen=True)
class _Share:
    """What one file has of one sensor: the names of its cells' columns in the table, by place."""

    number: int
    columns: SensorColumns
    table: FileTable
    clock: Clock
    cells: dict[int, str]


def _roles(scenario: Scenario, sensors: Sequence[SensorColumns]) -> Role:
    formats = filter(None, (scenario.log.time, *(columns.given.time for columns in sensors)))
    times = [name for time in formats for name in several(time.column)] + [n for names in TIME_NAMES for n in names]
    values = [name for c in sensors for names in (*c.spellings(True), c.references) for name in names]
    roles = {column_key(name): VALUE for name in (*values, *VALUE_KEYS, *"xyz") if not name.isdigit()}
    roles |= {column_key(name): KEY for name in times}
    sizes: list[SizeOf] = [time_size, *(columns.size_of for columns in sensors)]

    def role(name: str) -> int:
        readings = (s for s in splits(name) if s.key in roles and (s.sure or any(size(s.unit) for size in sizes)))
        return next((roles[split.key] for split in readings), 0)

    return role


class _Reader:
    def __init__(self, files: Sequence[Found], passed_over: Sequence[str], scenario: Scenario) -> None:
        self._scenario, self._sensors = scenario, sensor_columns(scenario)
        self._role = _roles(scenario, self._sensors)
        self._shares: list[_Share] = []
        self._unused: dict[str, None] = {}
        self._frames: dict[str, set[str | None]] = {columns.name: set() for columns in self._sensors}
        self._faulted: set[str] = set()
        self._leap_seconds: list[str] = []
        self._files = files
        self.ledger = Ledger([file.name for file in self._files])
        self.ledger.notes += passed_over
        for number, found in enumerate(self._files):
            self.ledger.notes += [f"{found}: passed over {found.remark}"] * bool(found.remark)
            try:
                self._read(number, found)
            except NotATable as error:
                if found.named:
                    raise
                self.ledger.notes.append(str(error))

    def _clock(self, file: TableFile, columns: SensorColumns | None) -> Clock:
        if columns and columns.given.time:
            return Clock(file, columns.given.time, self._scenario.epoch, f"{columns.key}.time")
        return Clock(file, self._scenario.log.time, self._scenario.epoch, "log.time")

    def _read(self, number: int, found: Found) -> None:
        log = self._scenario.log
        file = TableFile(found, self._role, (several(log.time.column) or "t")[0], log.skip_bad_rows)
        parsers: dict[str, Any] = {}
        clocks: dict[str, Clock] = {}
        shares, owners = [], dict[int, str]()
        for columns in self._sensors:
            values, references = columns.find_values(found, file), columns.find_references(found, file)
            cells = dict(enumerate(values)) | dict(enumerate(references, len(columns.values)))
            for place, _ in values if not isinstance(columns.sensor, Position) else ():
                if (owner := owners.setdefault(place, columns.name)) != columns.name:
                    raise file.error(f"{owner} and {columns.name} would share the column {file.names[place]}")
            if cells:
                clock = self._clock(file, columns)
                clock = clocks.setdefault(clock.key, clock)
                parsers |= clock.parsers | {f"{columns.name} {i}": column for i, column in cells.items()}
                shares.append((columns, clock, {i: f"{columns.name} {i}" for i in cells}))
                self._frames[columns.name].add(columns.given.frame or found.frame or "inertial")
        if not shares:
            self._pass_over(found, file)
            return
        table = file.read(parsers)
        self._shares += [_Share(number, columns, table, clock, cells) for columns, clock, cells in shares]
        self._unused |= dict.fromkeys(name for name in table.unused if not FAULT_MARK.fullmatch(name))
        self._faulted |= marks_of(found.name, file.names, {columns.name for columns, _, _ in shares}, self._scenario)
        self.ledger.rows += len(table) + len(file.bad_lines)
        self.ledger.count("bad_rows", places(number, np.array(file.bad_lines, np.int64)))
        self.ledger.notes += [*table.notes, *[f"{found} has no rows"] * (not len(table))]

    def _pass_over(self, found: Found, file: TableFile) -> None:
        self._unused |= dict.fromkeys(name for name in file.names if name and self._role(name) != KEY)
        if file.numbered:
            self.ledger.notes.append(f"{found} has no header: map its columns, which are called column_1 and so on")
        else:
            self.ledger.notes.append(f"{found} has no column of any sensor")

    def _rows(self) -> Iterator[tuple[_Share, Rows]]:
        clocks = {id(share.clock): share for share in self._shares}
        orders = set.intersection({0, 1}, *(share.clock.orders(share.table) for share in clocks.values()))
        times = {key: share.clock.times(share.table, orders) for key, share in clocks.items()}
        for key, share in clocks.items():
            for name in share.clock.parsers:
                del share.table.columns[name]
            self._count_times(times[key], places(share.number, share.table.lines))
        for share in self._shares:
            width = max(place for other in self._shares if other.columns is share.columns for place in other.cells) + 1
            time_ns = times[id(share.clock)].copy()
            rows = Rows(places(share.number, share.table.lines), time_ns, _cells(share, width))
            yield share, rows[(rows.time_ns >= 0) & ~np.isnan(rows.cells).all(axis=1)]

    def _count_times(self, time_ns: Array, where: Array) -> None:
        self.ledger.count("without_time", where[time_ns == NO_TIME])
        early = (time_ns < 0) & (time_ns != NO_TIME)
        self.ledger.count("before_epoch", where[early])
        if (time_ns >= 0).any():
            self.ledger.count("reset_clock", where[early & (time_ns < time_ns[time_ns >= 0].min() - _YEAR_NS)])

    def _timed(self) -> dict[str, list[Rows]]:
        """Each sensor's rows, file by file, with the times at which they were taken."""
        parts = list(self._rows())
        # Values apart from references, and each in the order of time, so that each is one run of stamps.
        runs: dict[str, list[Rows]] = {}
        for share, rows in parts:
            if share.clock.is_utc and len(rows.time_ns):
                runs.setdefault(f"{share.columns.name} {min(share.cells)}", []).append(rows)
        runs = {name: sorted(pieces, key=lambda rows: rows.time_ns[0]) for name, pieces in runs.items()}
        stamps = {name: np.concatenate([rows.time_ns for rows in pieces]) for name, pieces in runs.items()}
        for day, added in count_leap_seconds(stamps, self._scenario.epoch).items():
            self._leap_seconds += [str(day)] * added
            outcome = "t counts it, and is then 1 s ahead of UTC" if added else "the clock ran evenly through it"
            self.ledger.notes.append(f"there was a leap second before {day}: {outcome}")
        for name, pieces in runs.items():
            ends = np.cumsum([len(rows.time_ns) for rows in pieces])
            for rows, time_ns in zip(pieces, np.split(stamps[name], ends), strict=False):
                rows.time_ns[:] = time_ns
        timed: dict[str, list[Rows]] = {}
        for share, rows in parts:
            if share.columns.given.spread:
                order = np.argsort(rows.time_ns, kind="stable")
                rows.time_ns[order] = spread(rows.time_ns[order])
            rows.time_ns[:] -= round(share.columns.given.delay * NANOSECONDS)
            self.ledger.count("before_epoch", rows.places[rows.time_ns < 0])
            timed.setdefault(share.columns.name, []).append(rows[rows.time_ns >= 0])
        return timed

    def log(self) -> SensorLog:
        scenario, timed, channels = self._scenario, self._timed(), dict[str, Channel]()
        positions = None
        # The position first, because an attitude may be relative to the orbit.
        for columns in sorted(self._sensors, key=lambda columns: not isinstance(columns.sensor, Position)):
            self.ledger.notes += columns.notes
            if len(frames := self._frames[columns.name]) > 1:
                raise InputError(f"the files of {columns.name} are relative to different frames")
            if parts := timed.get(columns.name):
                channel = make_channel(columns.name, columns.sensor, parts, scenario.flight.max_gap_ns, self.ledger)
                channel = in_inertial_axes(channel, frames.pop(), scenario, positions)
                if isinstance(columns.sensor, Position):
                    positions = channel or None
                elif channel:
                    channels[columns.name] = channel
        absent = self._account_for([c for c in self._sensors if c.name not in channels], bool(channels))
        channels = {name: channels[name] for name in scenario.sensors if name in channels}
        self.ledger.notes += _oddities(channels, scenario)
        if self._faulted:
            self.ledger.notes.append(
                f"{counted(len(self._faulted), 'fault')} already in the logs, and not applied again"
            )
        findings = self.ledger.findings() | {"absent_sensors": absent, "leap_seconds": self._leap_seconds}
        return SensorLog(channels, findings, positions, frozenset(self._faulted))

    def _account_for(self, silent: list[SensorColumns], any_readings: bool) -> list[str]:
        for columns in self._sensors:
            self._check_near_misses(columns)
        silent = [
            columns
            for columns in silent
            if columns.name in self._scenario.sensors.keys() - self._scenario.actuators.keys()
        ]
        absent = "the logs have no readings of " + ", ".join(f"{c.name} ({listed(c.values)})" for c in silent)
        unused = f"{counted(len(self._unused), 'column')} not used: {listed(list(self._unused))}"
        if not any_readings:
            causes = self.ledger.sentences() or [*self.ledger.notes[:2], *[unused] * bool(self._unused)]
            advice = "; check epoch and log.time.origin" if self.ledger.total("before_epoch") else ""
            raise InputError("; ".join([absent, *causes[:3]]) + advice)
        self.ledger.notes += [absent] * bool(silent) + [unused] * bool(self._unused)
        return [columns.name for columns in silent]

    def _check_near_misses(self, columns: SensorColumns) -> None:
        """What no file has is taken for misspelt, or for an unknown unit, if an unused column is like it."""
        given, found = columns.given, {i for share in self._shares if share.columns is columns for i in share.cells}
        for pattern in (*several(given.files), *several(given.reference_files)):
            if not any(file.matches(pattern) for file in self._files):
                self.ledger.notes.append(f"{columns.name}: no file matches {pattern}")
                return
        unread = list(given.columns or ()) * (0 not in found)
        for name in unread + list(given.reference_columns or ()) * (len(columns.values) not in found):
            if name not in self._unused and nearest(name, self._unused):
                raise InputError(f"{columns.key}: {unknown('column', name, self._unused)}")
        if 0 not in found and columns.name != POSITION:
            keys = [column_key(name) for name in columns.values]
            like = [[name for name in self._unused if any(s.key == key for s in splits(name)[1:])] for key in keys]
            if all(like) and len(keys) > 1:
                raise InputError(
                    f"{like[0][0]} looks like {columns.values[0]} in a unit that is not known: "
                    f"name the sensor's columns, and any unit or scale, under [{columns.key}]"
                )


def _cells(share: _Share, widest: int) -> Array:
    """They leave the table, so that they are held only once."""
    columns, table, width = share.columns, share.table, len(share.columns.values)
    cells = np.full((len(table), max(width, widest)), np.nan)
    for place, name in share.cells.items():
        cells[:, place] = table.columns.pop(name)
    with np.errstate(over="ignore"):
        cells[:, :width] = columns.converted(cells[:, :width])
    if columns.sensor.discrete:
        for row, place in np.argwhere(np.isinf(cells) | (np.floor(cells) < cells))[:1]:
            raise table.error(f"{columns.values[place]} must be a whole number, not {cells[row, place]}", row)
    return cells


def _oddities(channels: dict[str, Channel], scenario: Scenario) -> Iterator[str]:
    first = min(int(channel.time_ns[0]) for channel in channels.values()) / NANOSECONDS
    if scenario.log.time.origin == "epoch" and _UNIX_SECONDS[0] < first < _UNIX_SECONDS[1]:
        yield f'the times begin {first:,.0f} s after the epoch: if they are Unix times, set log.time.origin = "unix"'
    for name, channel in channels.items():
        if scenario.sensors[name].gives_attitude:
            sizes = np.linalg.norm(channel.values.clip(-2, 2), axis=1)
            if bad := int(np.count_nonzero(~(np.abs(sizes - 1) <= _QUATERNION_TOLERANCE))):
                yield f"{name}: {counted(bad, 'quaternion')} far from unit length, and so rejected"


def read_tables(files: Sequence[Found], scenario: Scenario, passed_over: Sequence[str] = ()) -> SensorLog:
    try:
        return _Reader(files, passed_over, scenario).log()
    except BadRow as error:
        raise InputError(f"{error} (--skip-bad-rows skips and counts such rows)") from error


def read_logs(paths: Sequence[str | os.PathLike[str] | Found], scenario: Scenario) -> SensorLog:
    """Merge files, folders and archives by time. "-" is standard input."""
    passed_over: list[str] = []
    xtce = scenario.log.xtce_file
    files = find_tables(
        [p if isinstance(p, Found) else Path(p) for p in paths], passed_over, Path(xtce) if xtce else None
    )
    return read_tables(files, scenario, passed_over)
