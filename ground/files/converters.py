"""Spreadsheets, Parquet, Arrow and JSON as CSV, with all their digits, so that one reader judges every table."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ground.data.errors import InputError
from ground.files.header import COMMENT
from ground.files.text import MAX_BYTES, Lines, NotATable, Stream, decoded

_BYTES_IN_A_CELL = 8


def as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


def sheets(file: Stream) -> dict[str, bytes]:
    """Each that has any cells, by name."""
    import python_calamine

    try:
        with file.open() as content:
            book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content.read()))
        tables = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise InputError(f"cannot read the spreadsheet {file}: {error}") from error
    if not any(tables.values()):
        raise NotATable(f"{file} is empty")
    return {name: as_csv(rows) for name, rows in tables.items() if rows}


def columnar(file: Stream, start: bytes) -> bytes:
    import polars as pl

    with file.open() as content:
        scan = pl.scan_parquet if start.startswith(b"PAR1") else pl.scan_ipc
        lazy = scan(io.BytesIO(content.read()))
    try:
        if lazy.select(pl.len()).collect().item() * len(lazy.collect_schema()) * _BYTES_IN_A_CELL > MAX_BYTES:
            raise InputError(f"{file} is too large: the limit is {MAX_BYTES:,} bytes, once unpacked")
        flat = [part for column in lazy.collect().iter_columns() for part in flat_columns(column)]
        return pl.DataFrame(flat).write_csv().encode()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"cannot read {file}: {str(error).splitlines()[0]}") from error


def flat_columns(column: Any) -> Iterator[Any]:
    import polars as pl

    if column.dtype == pl.Struct:
        for part in column.struct.unnest().iter_columns():
            yield from flat_columns(part.alias(f"{column.name}_{part.name}"))
    elif column.dtype.is_nested():
        lists = column.arr.to_list() if column.dtype == pl.Array else column
        for i in range(lists.list.len().max() or 0):
            yield from flat_columns(lists.list.get(i, null_on_oob=True).alias(f"{column.name}_{i}"))
    elif column.dtype == pl.Duration:
        yield column.dt.total_nanoseconds().alias(f"{column.name} (ns)")
    elif column.dtype != pl.Binary:
        yield column


def _flat_items(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat_items(item, f"{name}_{key}" if name else str(key))
    else:
        yield name, value


def _record(text: str) -> Any:
    try:
        return json.loads(text, parse_float=str, parse_int=str)
    except (ValueError, RecursionError):
        return "" if COMMENT.match(text) else text.strip()


def json_records(file: Stream) -> bytes:
    """One object to a line, or an array of objects. A line that is neither becomes a row of one cell, so a bad one."""
    with file.open() as content:
        whole = content.read(2048)
        whole = whole + content.read() if decoded(whole).lstrip().startswith("[") else b""
    records = _record(decoded(whole)) if whole else [_record(line) for _, line in Lines(file)]
    rows = [dict(_flat_items(record)) if isinstance(record, dict) else record for record in records]
    names = list({name: None for row in rows if isinstance(row, dict) for name in row})
    if not names:
        raise NotATable(f"{file} is JSON, but neither one object to a line nor a whole array of objects")
    return as_csv([names, *([*map(row.get, names)] if isinstance(row, dict) else [row] for row in rows)])
