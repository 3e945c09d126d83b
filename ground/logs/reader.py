"""Read CSV sensor logs. Whatever is skipped is counted, and whatever is in doubt is refused."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError, counted, listed, nearest, unknown
from ground.data.readings import Channel
from ground.files import FileTable, TableFile, numbers
from ground.logs.channels import Rows, make_channel
from ground.logs.columns import SensorColumns, sensor_columns, time_quantity
from ground.logs.hints import hints
from ground.logs.ledger import Ledger, places
from ground.logs.times import NO_TIME, TimeParser
from ground.scenario import Scenario
from ground.scenario.log_format import NANOSECONDS_IN

_YEAR_NS = 365 * NANOSECONDS_IN["day"]


@dataclass(frozen=True)
class SensorLog:
    """The readings of each sensor that has any. `findings` go into the summary."""

    channels: dict[str, Channel]
    findings: dict[str, Any] = field(default_factory=dict)


class _Reader:
    def __init__(self, paths: Sequence[Path], scenario: Scenario) -> None:
        self._scenario = scenario
        self._time, self._sensors = time_quantity(scenario.log.time), sensor_columns(scenario)
        quantities = [self._time, *(q for columns in self._sensors for q in (*columns.values, *columns.references))]
        self._wanted = dict.fromkeys(name for quantity in quantities for name in quantity.names)
        self._parts: dict[str, list[Rows]] = {name: [] for name in scenario.sensors}
        self._found: set[str] = set()
        self._unused: dict[str, None] = {}
        self.ledger = Ledger(paths)
        for number, path in enumerate(paths):
            self._read(number, TableFile(path, self._wanted))

    def _read(self, number: int, file: TableFile) -> None:
        time = self._scenario.log.time
        if not (found := self._time.find(file)):
            missing = f"there is no column {time.column or 't'} among {listed(file.names)}"
            raise file.error(f"{missing}: name the time's column in log.time.column")
        unit_ns = found[1] or NANOSECONDS_IN["day" if time.origin in ("mjd", "jd") else "s"]
        layouts = [(c, c.find(c.values, file), c.find(c.references, file)) for c in self._sensors]
        parsers = {name: numbers for _, values, references in layouts for name in values | references}
        table = file.read({found[0]: TimeParser(time, unit_ns, self._scenario.epoch), **parsers})
        self._found |= parsers.keys()
        self._unused |= dict.fromkeys(table.unused)
        self.ledger.notes += table.notes
        if not (parsers and len(table)):
            self.ledger.notes.append(f"{file.path} has no {'rows' if parsers else 'column of any sensor'}")
        time_ns, where = table.columns[found[0]], places(number, table.lines)
        self._count_times(time_ns, where)
        for columns, values, references in layouts:
            if values or references:
                delayed_ns = np.maximum(time_ns, NO_TIME // 2) - round(columns.given.delay * NANOSECONDS)
                rows = Rows(where, delayed_ns, _cells(table, columns, values, references))
                rows = rows[(time_ns >= 0) & ~np.isnan(rows.cells).all(axis=1)]
                self.ledger.count("before_epoch", rows.places[rows.time_ns < 0])
                self._parts[columns.name].append(rows[rows.time_ns >= 0])

    def _count_times(self, time_ns: Array, where: Array) -> None:
        self.ledger.rows += len(time_ns)
        self.ledger.count("without_time", where[time_ns == NO_TIME])
        early = (time_ns < 0) & (time_ns != NO_TIME)
        self.ledger.count("before_epoch", where[early])
        if (time_ns >= 0).any():
            self.ledger.count("reset_clock", where[early & (time_ns < time_ns[time_ns >= 0].min() - _YEAR_NS)])

    def channels(self) -> dict[str, Channel]:
        channels, max_gap_ns = {}, self._scenario.flight.max_gap_ns
        for name, sensor in self._scenario.sensors.items():
            if self._parts[name] and (
                channel := make_channel(name, sensor, self._parts[name], max_gap_ns, self.ledger)
            ):
                channels[name] = channel
        self._check_mapped_columns()
        silent = [columns for columns in self._sensors if columns.name not in channels]
        absent = ", ".join(f"{c.name} ({listed([next(iter(q.names)) for q in c.values])})" for c in silent)
        unused = f"{counted(len(self._unused), 'column')} not used: {listed(list(self._unused))}"
        if not channels:
            causes = self.ledger.sentences() or [*self.ledger.notes, *[unused] * bool(self._unused)]
            advice = "; check epoch and log.time.origin" if self.ledger.total("before_epoch") else ""
            raise InputError("; ".join([f"the logs have no readings of {absent}", *causes[:3]]) + advice)
        self.ledger.notes += [f"the logs have no readings of {absent}"] * bool(silent) + [unused] * bool(self._unused)
        return channels

    def _check_mapped_columns(self) -> None:
        """A column that the scenario names, and no file has, is taken for misspelt if another one is like it."""
        for columns in self._sensors:
            named = columns.values * bool(columns.given.columns)
            for quantity in named + columns.references * bool(columns.given.reference_columns):
                name = next(iter(quantity.names))
                if self._found.isdisjoint(quantity.names) and nearest(name, self._unused):
                    raise InputError(f"{columns.key}: {unknown('column', name, self._unused)}")


def _cells(table: FileTable, columns: SensorColumns, values: dict[str, float], references: dict[str, float]) -> Array:
    width = len(columns.values)
    cells = np.full((len(table), width + len(columns.references)), np.nan)
    with np.errstate(over="ignore"):
        for first, sizes in ((0, values), (width, references)):
            for place, (name, size) in enumerate(sizes.items(), first):
                cells[:, place] = table.columns[name] * size
        cells[:, :width] = columns.converted(cells[:, :width])
    if columns.sensor.discrete:
        for row, place in np.argwhere(np.isinf(cells) | (np.floor(cells) < cells))[:1]:
            raise table.error(f"{list(values)[place]} must be a whole number, not {cells[row, place]}", row)
    return cells


def read_logs(paths: Sequence[str | os.PathLike[str]], scenario: Scenario) -> SensorLog:
    """Merge the files by time."""
    reader = _Reader([Path(path) for path in paths], scenario)
    channels = reader.channels()
    reader.ledger.notes += hints(channels, scenario)
    return SensorLog(channels, reader.ledger.findings())
