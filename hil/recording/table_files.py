"""The tables of an `--out` folder, written a piece at a time: as CSV, or as Parquet for long runs."""

import importlib.util
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from ground.data.errors import InputError
from ground.data.tables import Table, column_or_nan, csv_header, csv_rows, length
from ground.scenario import Scenario
from hil.recording.outputs import OutputFolder

_ROWS_IN_A_GROUP = 65_536


def table_name(stem: str, scenario: Scenario) -> str:
    """Ask before the work begins, so that a missing library costs nothing."""
    if scenario.output.tables == "parquet" and not importlib.util.find_spec("pyarrow"):
        raise InputError('output.tables = "parquet" needs PyArrow: pip install pyarrow, or the extra `parquet`')
    return f"{stem}.{scenario.output.tables}"


class CsvFile:
    """The columns are `t` and these. Those among `integers` hold whole numbers."""

    def __init__(self, folder: OutputFolder, name: str, columns: Sequence[str], integers: Sequence[str]) -> None:
        self._folder, self._name, self._columns, self._integers = folder, name, columns, integers
        folder.append(name, csv_header(columns))

    def add(self, rows: Table) -> None:
        self._folder.append(self._name, csv_rows(rows, self._columns, self._integers))

    def finish(self) -> None:
        """Before the folder is closed."""


class ParquetFile:
    """The same columns, all of float64 with nulls, and then `time_ns`, which stays exact however long the run."""

    def __init__(self, folder: OutputFolder, name: str, columns: Sequence[str]) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._folder, self._name, self._columns = folder, name, columns
        self._schema = pa.schema([*((column, pa.float64()) for column in ("t", *columns)), ("time_ns", pa.int64())])
        self._made, self._pieces = io.BytesIO(), list[Any]()
        # Measured floats neither repeat nor compress, so trying would only cost time.
        self._writer = pq.ParquetWriter(self._made, self._schema, compression="none", use_dictionary=False)
        self._write()

    def add(self, rows: Table) -> None:
        import pyarrow as pa

        if length(rows):
            numbers = [rows["time_ns"] / NANOSECONDS, *(column_or_nan(rows, name) for name in self._columns)]
            arrays = [_with_nulls(np.array(column, float)) for column in numbers]
            arrays.append(
                pa.Array.from_buffers(
                    pa.int64(), length(rows), [None, pa.py_buffer(np.array(rows["time_ns"], np.int64))]
                )
            )
            self._pieces.append(pa.RecordBatch.from_arrays(arrays, schema=self._schema))
        if sum(map(len, self._pieces)) >= _ROWS_IN_A_GROUP:
            self._write()

    def finish(self) -> None:
        self._write(last=True)

    def _write(self, last: bool = False) -> None:
        import pyarrow as pa

        if self._pieces:
            self._writer.write_table(pa.Table.from_batches(self._pieces))
        if last:
            self._writer.close()
        content, self._pieces = self._made.getvalue(), []
        self._made.seek(0)
        self._made.truncate()
        self._folder.append(self._name, content)


def _with_nulls(column: Any) -> Any:
    """From its buffers, because `pyarrow.array` would import pandas."""
    import pyarrow as pa

    known = np.packbits(np.isfinite(column), bitorder="little")
    return pa.Array.from_buffers(pa.float64(), len(column), [pa.py_buffer(known), pa.py_buffer(column)])


def open_table(
    folder: OutputFolder, name: str, columns: Sequence[str], integers: Sequence[str] = ()
) -> CsvFile | ParquetFile:
    return ParquetFile(folder, name, columns) if name.endswith(".parquet") else CsvFile(folder, name, columns, integers)
