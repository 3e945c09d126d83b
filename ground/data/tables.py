"""Columns of equal length, by name. Time is the integer column `time_ns`."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import orjson

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array

Table: TypeAlias = dict[str, Array]
QUATERNION = ("qx", "qy", "qz", "qw")
# Up to this many seconds, a float holds a time to the nanosecond.
EXACT_SECONDS = 2_000_000


def empty_table() -> Table:
    return {"time_ns": np.zeros(0, np.int64)}


def length(table: Table) -> int:
    return len(table["time_ns"])


def select(table: Table, rows: Any) -> Table:
    return {name: column[rows] for name, column in table.items()}


def join(tables: Iterable[Table]) -> Table:
    """The rows of one table after another; NaN where a table lacks a column."""
    tables = [empty_table(), *tables]
    names = dict.fromkeys(name for table in tables for name in table)
    if len(filled := list(filter(length, tables))) == 1:
        return {name: column_or_nan(filled[0], name) for name in names}
    return {name: np.concatenate([column_or_nan(table, name) for table in tables]) for name in names}


def column_or_nan(table: Table, name: str) -> Array:
    return table[name] if name in table else np.full(length(table), np.nan)


def stack(table: Table, names: Sequence[str]) -> Array:
    """These columns side by side."""
    return np.column_stack([column_or_nan(table, name) for name in names])


def spread(names: Sequence[str], values: Array) -> Table:
    """The inverse of `stack`."""
    return dict(zip(names, np.reshape(values, (-1, len(names))).T, strict=True))


def spread_axes(name: str, vectors: Array) -> Table:
    return spread([f"{name}_{axis}" for axis in "xyz"], vectors)


def to_nanoseconds(seconds: Any) -> Array:
    return np.asarray(np.rint(np.multiply(seconds, NANOSECONDS)), np.int64)


def csv_header(names: Sequence[str]) -> bytes:
    return ",".join(map(csv_text, ("t", *names))).encode() + b"\n"


def csv_text(text: str) -> str:
    """A cell that a spreadsheet shows as text, and never runs as a formula."""
    text = "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\t\r\n') else text


def _exact_seconds(time_ns: int) -> orjson.Fragment:
    seconds, fraction = divmod(abs(time_ns), NANOSECONDS)
    return orjson.Fragment(f"{'-' * (time_ns < 0)}{seconds}.{f'{fraction:09d}'.rstrip('0') or 0}")


def csv_rows(table: Table, names: Sequence[str], integers: Sequence[str] = ()) -> bytes:
    """Time in seconds, then these columns, each number in its shortest exact form. NaN is an empty cell."""
    if not length(table):
        return b""
    width = 1 + len(names)
    cells: Any = np.column_stack([table["time_ns"] / NANOSECONDS, *(column_or_nan(table, n) for n in names)]).ravel()
    late = np.flatnonzero(np.abs(table["time_ns"]) > EXACT_SECONDS * NANOSECONDS).tolist()
    whole, gaps = [1 + i for i, name in enumerate(names) if name in integers], not np.isfinite(cells).all()
    if late or whole:
        cells = cells.tolist()
    for row in late:
        cells[row * width] = _exact_seconds(int(table["time_ns"][row]))
    for column in whole:
        cells[column::width] = [int(cell) if abs(cell) < 2**63 else cell for cell in cells[column::width]]
    # A JSON array of the cells is nearly CSV already, and orjson prints floats straight from an array.
    text = orjson.dumps(cells, option=orjson.OPT_SERIALIZE_NUMPY)
    lines = np.frombuffer(bytearray(text.replace(b"null", b"") if gaps else text), np.uint8)[1:]
    lines[np.flatnonzero(lines == ord(","))[width - 1 :: width]] = lines[-1] = ord("\n")
    return lines.tobytes()
