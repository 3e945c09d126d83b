"""Blocks of plain rows, split and converted by Polars. What is not plain is left to the reader of single rows."""

import functools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from flightsw.records import Array

_NOT_A_ROW = re.compile(rb"\n(?!-?\d|\Z)")
_NUMBER = re.compile(rb" *(-?\d+\.?\d*(e[-+]?\d+)?)?", re.IGNORECASE)


class _Block:
    """Parsing straight to floats takes half as long as making text first, so that is tried where the first row fits."""

    def __init__(self, content: bytes, delimiter: str, rows: int, places: Collection[int]) -> None:
        import polars as pl

        self.rows, self._content, self._delimiter = rows, content, delimiter
        self._first = content[: content.index(b"\n")].split(delimiter.encode())
        self._floats = {place for place in places if _NUMBER.fullmatch(self._first[place])}
        try:
            self._table = self._read(self._floats)
        except pl.exceptions.ComputeError:
            self._table, self._floats = self._strings, set()

    def _read(self, floats: Collection[int]) -> Any:
        import polars as pl

        schema = {str(place): pl.Float64 if place in floats else pl.String for place in range(len(self._first))}
        return pl.read_csv(self._content, has_header=False, separator=self._delimiter, quote_char=None, schema=schema)

    @functools.cached_property
    def _strings(self) -> Any:
        return self._read(())

    def texts(self, place: int) -> list[str]:
        table = self._strings if place in self._floats else self._table
        return list(table.to_series(place).fill_null("").to_list())

    def numbers(self, place: int) -> Array | None:
        import polars as pl

        values = column = self._table.to_series(place)
        if place not in self._floats:
            values = column.cast(pl.Float64, strict=False)
            if values.null_count() > column.null_count():
                values = column.str.strip_chars().cast(pl.Float64, strict=False)
        return None if values.null_count() > column.null_count() else values.to_numpy()


class Cells(Sequence[str]):
    """A column of a block. Most parsers need only its `numbers`, so its text stays in Polars until it is asked for."""

    def __init__(self, block: _Block, place: int) -> None:
        self._block, self._place = block, place

    @functools.cached_property
    def numbers(self) -> Array | None:
        """If every cell is empty, or an ordinary number with a decimal point."""
        return self._block.numbers(self._place)

    @functools.cached_property
    def _texts(self) -> list[str]:
        return self._block.texts(self._place)

    def __len__(self) -> int:
        return self._block.rows

    def __getitem__(self, row: Any) -> Any:
        return self._texts[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)


class GrowingColumn:
    """Pieces of the type of `empty`, end to end. Numbers grow in place, where joining would hold them twice."""

    def __init__(self, empty: Array) -> None:
        self._empty, self._numbers, self._objects = empty, bytearray(), [empty]

    def append(self, piece: Array) -> None:
        if self._empty.dtype.hasobject:
            self._objects.append(piece)
        else:
            self._numbers += np.ascontiguousarray(piece, self._empty.dtype).data

    def whole(self) -> Array:
        if self._empty.dtype.hasobject:
            return np.concatenate(self._objects)
        return np.frombuffer(self._numbers, self._empty.dtype).reshape(-1, *self._empty.shape[1:])


def plain_columns(text: str, delimiter: str, width: int, places: Collection[int]) -> dict[int, Cells] | None:
    """The columns in these places, if each line starts with a digit, has `width` cells and no quotation mark."""
    content, mark = text.encode(), delimiter.encode()
    # Polars would fill a short row with nulls, where it must be refused.
    marks = content.translate(None, bytes(set(range(256)) - set(mark + b'"\n')))
    if marks != (mark * (width - 1) + b"\n") * (len(marks) // width) or not content.endswith(b"\n"):
        return None
    if _NOT_A_ROW.match(b"\n" + content[:2]) or _NOT_A_ROW.search(content):
        return None
    block = _Block(content, delimiter, len(marks) // width, places)
    return {place: Cells(block, place) for place in places}
