"""Blocks of plain rows, split and converted by Polars. What is not plain is left to the reader of single rows."""

import functools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from flightsw.records import Array

_NOT_A_ROW = re.compile(rb"\n(?!-?\d|\Z)")


class Cells(Sequence[str]):
    """A column of a block. Most parsers need only its `numbers`, so its text stays in Polars until it is asked for."""

    def __init__(self, column: Any) -> None:
        self._column = column

    @functools.cached_property
    def numbers(self) -> Array | None:
        """If every cell is empty, or an ordinary number with a decimal point."""
        import polars as pl

        values = self._column.cast(pl.Float64, strict=False)
        if values.null_count() > self._column.null_count():
            values = self._column.str.strip_chars().cast(pl.Float64, strict=False)
        return None if values.null_count() > self._column.null_count() else values.to_numpy()

    @functools.cached_property
    def _texts(self) -> list[str]:
        return list(self._column.fill_null("").to_list())

    def __len__(self) -> int:
        return len(self._column)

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
            self._numbers += piece.astype(self._empty.dtype, copy=False).tobytes()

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
    import polars as pl

    schema = dict.fromkeys(map(str, range(width)), pl.String)
    table = pl.read_csv(content, has_header=False, separator=delimiter, quote_char=None, schema=schema)
    return {place: Cells(table.to_series(place)) for place in places}
