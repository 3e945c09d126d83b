"""From the text of a column's cells to its values."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Final, TypeAlias, TypeGuard

import numpy as np

from flightsw.records import Array
from ground.files.bulk import Cells

SPREADSHEET_ERROR: Final = r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)"

_MISSING = frozenset(("", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "<na>", "null", "none"))
_NOT_A_NUMBER = re.compile(rf"[+-]?nan(\(ind\))?|{SPREADSHEET_ERROR}", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)")
_SPELLINGS = str.maketrans({"\u2212": "-", "d": "e", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"[+-]?[\d., ']*?([.,])\d+(e[+-]?\d+)?")


class BadCell(ValueError):
    """`row` counts among the cells that the parser was given."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def is_missing(cell: str) -> bool:
    cell = cell.strip().lower()
    return cell in _MISSING or bool(_NOT_A_NUMBER.fullmatch(cell))


class Spelling:
    """How one file writes its numbers. Only a cell such as 1,234 is in doubt, and the others settle it."""

    def __init__(self, delimiter: str) -> None:
        self._usual = ".," if delimiter == ";" else "."
        self._decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()

    def learn(self, columns: Iterable[Sequence[str]]) -> None:
        for cells in columns:
            if self._is_converted(cells):
                continue
            text = "".join(cells)
            unsettled = {mark for mark in ".," if mark in text} - self._decimal_marks - self._group_marks
            for cell in cells if unsettled else ():
                self._learn_from(cell.strip().lower().translate(_SPELLINGS))
                if unsettled <= self._decimal_marks | self._group_marks:
                    break

    def _is_converted(self, cells: Sequence[str]) -> TypeGuard[Cells]:
        return isinstance(cells, Cells) and "." in self._decimal_marks - self._group_marks and cells.numbers is not None

    def _learn_from(self, cell: str) -> None:
        if _EITHER_WAY.fullmatch(cell):
            return
        if grouped := _GROUPED.fullmatch(cell):
            self._group_marks.add(grouped[2])
            self._decimal_marks.update((grouped[3] or "")[:1])
        elif decimal := _DECIMAL.fullmatch(cell):
            self._decimal_marks.add(decimal[1])

    def _is_decimal(self, mark: str) -> bool:
        """Whether the mark is surely a decimal one in a cell such as 1,234."""
        if mark in self._group_marks:
            return False
        return mark in (self._decimal_marks or self._usual)

    def quickly(self, cells: Sequence[str]) -> Array | None:
        """The values, if every cell is empty or an ordinary number."""
        if self._is_converted(cells):
            return cells.numbers
        text = "\0".join(cells)
        if "_" in text or any(mark in text and not self._is_decimal(mark) for mark in ".,"):
            return None
        plain = text.replace(",", ".").split("\0") if "," in text else cells
        try:
            return (
                np.fromiter(map(float, [cell or "nan" for cell in plain]), float) if len(plain) == len(cells) else None
            )
        except ValueError:
            return None

    def plain(self, cell: str, row: int) -> str:
        """The number as Python writes it, with all its digits; "nan" for a cell that has none."""
        if is_missing(cell):
            return "nan"
        text = cell.strip().lower().translate(_SPELLINGS)
        doubt = _EITHER_WAY.fullmatch(text)
        if doubt and not self._is_decimal(doubt[1]) and doubt[1] not in self._group_marks - self._decimal_marks:
            readings = f"{text.replace(',', '.')} or {text.replace(doubt[1], '')}"
            raise BadCell(row, f"could be {readings}: write numbers with a decimal point and no grouping")
        if (grouped := _GROUPED.fullmatch(text)) and not (doubt and self._is_decimal(doubt[1])):
            text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        if not _PLAIN.fullmatch(text := text.replace(",", ".")):
            raise BadCell(row, "is not a number")
        return text


Parser: TypeAlias = Callable[[Sequence[str], Spelling], Array]
"""Takes some of a column's cells, and returns a value for each or raises `BadCell`."""


def numbers(cells: Sequence[str], spelling: Spelling) -> Array:
    """Correctly rounded floats. An empty cell, NaN or N/A is NaN. Infinities are left for the caller to judge."""
    values = spelling.quickly(cells)
    return np.array([float(spelling.plain(c, row)) for row, c in enumerate(cells)]) if values is None else values


def texts(cells: Sequence[str], spelling: Spelling) -> Array:
    """Python strings, without the spaces round them."""
    return np.array([cell.strip() for cell in cells], object)
