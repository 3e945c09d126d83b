"""Data frames and arrays as logs. Each becomes CSV with all its digits, so that one reader judges every table."""

import io
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ground.data.errors import InputError
from ground.files.converters import flat_columns
from ground.files.unpack import Found, Log

Names = Mapping[str, Sequence[str]]
"""For a sensor's name, the names of its columns: an array with that many may go under the one name."""

_FORMS = "a path, a data frame, a dict of arrays or a NumPy array"


def _is_pandas(value: object, kind: str = "DataFrame") -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _is_frame(value: object) -> bool:
    """Of pandas, Polars or Arrow, as against one column of such."""
    return _is_pandas(value) or hasattr(value, "collect_schema") or hasattr(value, "column_names")


def _series(name: str, values: Any) -> Any:
    import polars as pl

    if isinstance(values, pl.Series):
        return values.alias(name)
    if hasattr(values, "as_quat"):
        values = values.as_quat()
    if isinstance(values, np.ndarray) and (unit := getattr(values, "unit", None)) is not None:
        raise InputError(f"{name} is a quantity: give its values, under a name such as '{name} ({unit})'")
    if _is_pandas(values, "Series") or _is_pandas(values, "Index"):
        if getattr(values.dtype, "tz", None):
            return pl.Series(name, values.to_numpy("datetime64[ns]")).dt.replace_time_zone("UTC")
        # Whole numbers stay whole, since a float cannot hold a time in nanoseconds.
        plain = isinstance(values.dtype, np.dtype) and values.dtype.kind != "O"
        values = values.to_numpy() if plain else values.to_numpy(object, na_value=None)
    array, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have a row for each time, and its shape is {array.shape}")
    if array.dtype.kind in "mM":
        array = array.astype(f"{array.dtype.kind}8[ns]")
    array = array.astype(str) if array.dtype.kind == "S" else array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind == "O" or missing.any():
        cells = np.where(missing, np.array(None), array).tolist() if array.dtype.kind not in "mM" else array
        series = pl.Series(name, [getattr(cell, "tolist", lambda c=cell: c)() for cell in cells], strict=False)
        return series.scatter(np.flatnonzero(missing), None) if array.ndim == 1 else series
    return pl.Series(name, array)


def _columns(table: Any) -> Iterator[Any]:
    import polars as pl

    if _is_pandas(table):
        # An index that only counts the rows is no time.
        if any(table.index.names) or table.index.dtype.kind in "mMf":
            for level, name in enumerate(table.index.names):
                if (name := str(name or "t")) not in table.columns:
                    yield _series(name, table.index.get_level_values(level))
        for name, column in table.items():
            yield _series("_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name), column)
    elif _is_frame(table):
        yield from (table.collect() if isinstance(table, pl.LazyFrame) else pl.DataFrame(table)).iter_columns()
    elif isinstance(table, Mapping):
        yield from (_series(str(name), values) for name, values in table.items())
    elif table.dtype.names:
        yield from (_series(name, table[name]) for name in table.dtype.names)
    elif table.ndim == 2:
        yield from (_series(f"column_{i + 1}", values) for i, values in enumerate(table.T))
    else:
        raise InputError(f"an array must have a row for each time and a column for each value, not {table.shape}")


def _as_csv(table: Any, names: Names) -> bytes:
    import polars as pl

    flat = []
    for column in _columns(table):
        parts, wanted = list(flat_columns(column)), names.get(column.name, ())
        if column.dtype.is_nested() and column.dtype != pl.Struct and wanted and len(column):
            if len(parts) != len(wanted):
                raise InputError(f"{column.name} has {len(parts)} values in a row, and needs {', '.join(wanted)}")
            parts = [part.alias(name) for part, name in zip(parts, wanted, strict=True)]
        flat += [part.cast(pl.Float64).fill_nan(None) if part.dtype.is_float() else part for part in parts]
    for other in (column for column in flat if len(column) != len(flat[0])):
        raise InputError(f"{flat[0].name} has {len(flat[0]):,} rows, and {other.name} has {len(other):,}")
    return pl.DataFrame(flat).write_csv().encode()


def _found(name: str, table: Any, names: Names) -> Found:
    import polars as pl

    if not (_is_frame(table) or isinstance(table, Mapping | np.ndarray)):
        raise InputError(f"a log is {_FORMS}, and {name} is a {type(table).__name__}")
    try:
        content = _as_csv(table, names)
    except (pl.exceptions.PolarsError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {name}: {str(error).splitlines()[0]}") from error
    return Found(name, lambda: io.BytesIO(content), first_line=0)


def as_logs(given: Any, names: Names) -> list[Log]:
    """From one log, a list of them, or a dict of tables, whose keys then stand for the names of files."""
    if isinstance(given, Mapping) and given and all(_is_frame(v) or isinstance(v, Mapping) for v in given.values()):
        return [_found(str(name), table, names) for name, table in given.items()]
    logs = list(given) if isinstance(given, list | tuple | set | Iterator) else [given]
    return [
        Path(log)
        if isinstance(log, str | os.PathLike)
        else _found(f"table {i + 1}" if logs[1:] else "the table", log, names)
        for i, log in enumerate(logs)
    ]
