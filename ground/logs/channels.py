"""From a sensor's rows, as they stand in the files, to its readings in time order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.devices import Sensor
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Channel
from ground.logs.ledger import Ledger, files_of

# So many rows in order on each side of a step back do not happen in a shuffled file.
_ROWS_IN_A_PASS = 8
_INTERVALS_IN_A_DROPOUT = 10


@dataclass(frozen=True)
class Rows:
    """`cells` has a sensor's values and then, if any file has one, its reference; NaN where there is none."""

    places: Array
    time_ns: Array
    cells: Array

    def __getitem__(self, rows: Any) -> "Rows":
        """A mask that keeps every row costs no copy."""
        if rows.dtype == bool and rows.all():
            return self
        return Rows(self.places[rows], self.time_ns[rows], self.cells[rows])


def make_channel(name: str, sensor: Sensor, parts: list[Rows], max_gap_ns: int, ledger: Ledger) -> Channel:
    """It empties `parts`, to free their memory."""
    fields = ([getattr(part, field) for part in parts] for field in ("places", "time_ns", "cells"))
    rows = Rows(*map(np.concatenate, fields)) if parts[1:] else parts[0]
    parts.clear()
    width = sensor.value_count
    rows = _with_references(rows, width)
    rows = _keep(rows, _complete(rows.cells, sensor), "incomplete", name, ledger)
    if not (rows.time_ns[1:] > rows.time_ns[:-1]).all():
        rows = _keep(rows, ~_repeats(rows), "duplicates", name, ledger)
        _count_steps_back(rows, ledger)
        rows = rows[np.argsort(rows.time_ns, kind="stable")]
    steps = np.diff(rows.time_ns)
    if sensor.averages and steps.any():
        long = (steps > _INTERVALS_IN_A_DROPOUT * np.median(steps[steps > 0])) & (steps <= max_gap_ns)
        ledger.count("dropouts", rows.places[1:][long], name)
    values, references = map(np.ascontiguousarray, np.hsplit(rows.cells, [width]))
    bare = np.asarray(np.isnan(references).all(axis=1))
    if sensor.needs_reference and len(bare) and bare.all():
        raise InputError(
            f"{name} has readings but no reference vector: "
            f"add the columns {name}_ref_x, _y and _z to the log, or set sensors.{name}.reference"
        )
    if sensor.needs_reference:
        ledger.count("without_reference", rows.places[bare], name)
    if not sensor.discrete:
        # A tracker may see several stars at one time, but each has a reference of its own.
        alike = (bare[1:] & bare[:-1]) | (references[1:] == references[:-1]).all(axis=1)
        ledger.count("same_time", rows.places[1:][alike & (steps == 0)], name)
    return Channel(rows.time_ns, values, None if bare.all() else references)


def _keep(rows: Rows, kept: Array, kind: str, name: str, ledger: Ledger) -> Rows:
    ledger.count(kind, rows.places[~kept], name)
    return rows[kept]


def _with_references(rows: Rows, width: int) -> Rows:
    """The rows that have a reading. One with no reference takes that of a row at its time, as from an ephemeris."""
    unread, bare = np.isnan(rows.cells[:, :width]).all(axis=1), np.isnan(rows.cells[:, width:]).all(axis=1)
    if unread.any() and bare.any():
        times, first = np.unique(rows.time_ns[unread], return_index=True)
        nearest = np.searchsorted(times, rows.time_ns).clip(max=len(times) - 1)
        matched = bare & (times[nearest] == rows.time_ns)
        rows.cells[matched, width:] = rows.cells[unread][first[nearest[matched]], width:]
    return rows[~unread]


def _complete(cells: Array, sensor: Sensor) -> Array:
    finite, width = np.isfinite(cells), sensor.value_count
    finite[:, width:] |= np.isnan(cells[:, width:]).all(axis=1, keepdims=True)
    return np.asarray((finite[:, :1] if sensor.discrete else finite).all(axis=1))


def _repeats(rows: Rows) -> Array:
    """True for a row with the time and the cells of an earlier one."""
    _, group, sizes = np.unique(rows.time_ns, return_inverse=True, return_counts=True)
    repeats = sizes[group] > 1
    cells = np.nan_to_num(rows.cells[repeats] + 0.0, nan=np.inf).view(np.int64)
    _, first = np.unique(np.column_stack([group[repeats], cells]), axis=0, return_index=True)
    repeats[np.flatnonzero(repeats)[first]] = False
    return np.asarray(repeats)


def _count_steps_back(rows: Rows, ledger: Ledger) -> None:
    """A step back is a clock reset if the stretches before and after it, each in order, cover the same times."""
    times = rows.time_ns
    new_file = np.diff(files_of(rows.places)) != 0
    starts = np.flatnonzero((np.diff(times) < 0) | new_file) + 1
    edges = np.concatenate([[0], starts, [len(times)]])
    back, sizes = ~new_file[starts - 1], np.diff(edges)
    reset = back & (sizes[:-1] >= _ROWS_IN_A_PASS) & (sizes[1:] >= _ROWS_IN_A_PASS)
    for k in np.flatnonzero(reset):
        before, after = times[edges[k] : edges[k + 1]], times[edges[k + 1] : edges[k + 2]]
        shared = (np.ptp(np.searchsorted(a, b[[0, -1]])) for a, b in ((before, after), (after, before)))
        reset[k] = min(shared) >= _ROWS_IN_A_PASS / 2
    ledger.count("overlaps", rows.places[starts[reset]])
    ledger.count("out_of_order", rows.places[starts[back & ~reset]])
