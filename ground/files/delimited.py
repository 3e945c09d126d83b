"""The one reader of delimited tables: logs, catalogues, and whatever else has a header and rows."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flightsw.records import Array
from ground.data.errors import InputError, counted, listed, quoted
from ground.files.cells import BadCell, Parser, Spelling, texts
from ground.files.header import COMMENT, MAX_PREAMBLE, SPACES, Header, column_key, find_header, likeliest_names, split
from ground.files.text import read_lines

# Cells are held as text only a cacheful at a time. The first piece is larger, to show how numbers are spelt.
_CELLS_AT_FIRST, _CELLS_AT_ONCE = 50_000, 4_000
_RULE = re.compile(r"[-=+:|\s]+")


@dataclass(frozen=True)
class FileTable:
    path: Path
    header_line: int
    columns: dict[str, Array]
    """Those that the file has, by the names that were asked for."""
    lines: Array
    """Where each row is in the file."""
    unused: tuple[str, ...]
    """The file's other columns, as it spells them."""
    notes: tuple[str, ...]
    """Sentences about any lines that were passed over."""

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, cause: str, row: int | None = None) -> InputError:
        """An error that names the file and the line: that of a row, or else the header's."""
        return InputError(f"{self.path}, line {self.header_line if row is None else self.lines[row]}: {cause}")


class TableFile:
    """A table whose header has been found, for a reader that chooses its columns by what is there.

    Names match by `column_key`, and a row of units under the header counts as part of them.
    """

    def __init__(self, path: Path, wanted: Collection[str]) -> None:
        self.path = path
        keys = {column_key(name) for name in wanted}
        lines = read_lines(path)
        top = list(itertools.islice(lines, MAX_PREAMBLE + 2))
        header = find_header(top[: MAX_PREAMBLE + 1], keys)
        if header is None:
            seen = likeliest_names(top)
            if not seen and len(top) <= MAX_PREAMBLE:
                raise InputError(f"{path} is empty")
            where = f" in its first {MAX_PREAMBLE:,} lines" if len(top) > MAX_PREAMBLE else ""
            raise InputError(f"{path} has no header{where} with a column {next(iter(wanted))}; it has {listed(seen)}")
        below = top[header.line :]
        with_units = _with_units(header, below[0][1], keys) if below else None
        self.names = with_units or list(header.names)
        self._keys = [column_key(name) for name in self.names]
        self.found = {name: self.names[self._place(name)] for name in wanted if column_key(name) in self._keys}
        """The wanted columns that it has, each as the file spells it."""
        self._rows = _Rows(path, header, itertools.chain(below[bool(with_units) :], lines))
        self._rows.passed["line above the header"] = sum(bool(t.strip(",;\t \n")) for _, t in top[: header.line - 1])

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self._rows.header.line}: {cause}")

    def _place(self, name: str) -> int:
        return self.names.index(name) if name in self.names else self._keys.index(column_key(name))

    def read(self, parsers: Mapping[str, Parser]) -> FileTable:
        """Read these of the `found` columns. It can be done only once."""
        for name in parsers:
            # The exact spelling settles it where t, the time, stands beside T, a temperature.
            if (count := self._keys.count(column_key(name))) > 1 and self.names.count(name) != 1:
                raise self.error(f"{count} columns are called {name}")
        places = {name: self._place(name) for name in parsers}
        columns, lines = _parse(self._rows, {name: (place, parsers[name]) for name, place in places.items()})
        unused = tuple(name for place, name in enumerate(self.names) if name and place not in places.values())
        passed = [counted(count, what) for what, count in self._rows.passed.items() if count]
        notes = (f"{self.path}: passed over {', '.join(passed)}",) if passed else ()
        return FileTable(self.path, self._rows.header.line, columns, lines, unused, notes)


def read_table(path: Path, wanted: Mapping[str, Parser]) -> FileTable:
    """Read whichever of the `wanted` columns the file has, each with its parser: `numbers`, `texts` or another.

    Raises `InputError`, with the line, for a file that has none of them or a row that cannot be read.
    """
    file = TableFile(path, wanted)
    return file.read({name: wanted[name] for name in file.found})


def _with_units(header: Header, line: str, keys: set[str]) -> list[str] | None:
    """The names with the units that this line gives them, or None if it is no row of units."""
    units = split(line, header.delimiter)
    if len(units) != len(header.names):
        return None
    stated = [(n, u) for n, u in zip(header.names, units, strict=True) if column_key(n) in keys and column_key(u)]
    news = {name: f"{name} {unit}" for name, unit in stated if not column_key(name).endswith(f"_{column_key(unit)}")}
    if (
        not stated
        or any(unit.strip()[0].isdigit() for _, unit in stated)
        or not keys >= set(map(column_key, news.values()))
    ):
        return None
    return [news.get(name, name) for name in header.names]


class _Rows:
    """The rows under a header, each with its line number and a cell for every name."""

    def __init__(self, path: Path, header: Header, lines: Iterator[tuple[int, str]]) -> None:
        self.path, self.header, self._lines = path, header, lines
        self.passed: Counter[str] = Counter()
        self._width = max(place for place, name in enumerate(header.names, 1) if name)
        self._keys = [column_key(name) for name in header.names[: self._width]]

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        delimiter, width = self.header.delimiter, len(self.header.names)
        for number, line in self._lines:
            plain = '"' not in line
            cells = line.rstrip("\n").split(None if delimiter == SPACES else delimiter)
            if plain and len(cells) == width and line.lstrip("-")[:1].isdigit() and width == self._width:
                yield number, cells
            elif COMMENT.match(line):
                self.passed["comment line"] += 1
            elif self._is_row(cells := cells if plain else self._unquote(number, line), line):
                yield number, self._fitted(number, cells)

    def _unquote(self, number: int, line: str) -> list[str]:
        delimiter = self.header.delimiter

        def continued() -> Iterator[str]:
            yield " ".join(line.split()) if delimiter == SPACES else line
            for _, more in self._lines:
                # A stray quotation mark must not swallow the rows after it.
                if more.partition('"')[0].count(delimiter) >= self._width - 1:
                    break
                yield more
            raise csv.Error

        try:
            return next(csv.reader(continued(), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise InputError(f"{self.path}, line {number}: a quotation mark is never closed") from None

    def _is_row(self, cells: list[str], line: str) -> bool:
        if not "".join(cells).strip():
            return False
        if _RULE.fullmatch(line.replace(self.header.delimiter, " ")):
            return False
        if column_key(cells[0]) == self._keys[0] and list(map(column_key, cells[: self._width])) == self._keys:
            self.passed["repeat of the header"] += 1
            return False
        return True

    def _fitted(self, number: int, cells: list[str]) -> list[str]:
        """With a cell too few or too many, any value may be in the wrong column. Empty ones at the end do no harm."""
        if len(cells) < self._width or "".join(cells[len(self.header.names) :]).strip():
            cause = f"the row has {counted(len(cells), 'cell')}, and the header has {self._width}"
            raise InputError(f"{self.path}, line {number}: {cause}: {quoted(self.header.delimiter.join(cells))}")
        return cells[: self._width]


def _parse(rows: _Rows, parsers: Mapping[str, tuple[int, Parser]]) -> tuple[dict[str, Array], Array]:
    spelling = Spelling(rows.header.delimiter)
    parts = {name: [parse((), spelling)] for name, (_, parse) in parsers.items()}
    lines = [np.zeros(0, np.int64)]
    remaining, at_once = iter(rows), _CELLS_AT_FIRST
    while chunk := list(itertools.islice(remaining, 1 + at_once // len(rows.header.names))):
        at_once = _CELLS_AT_ONCE
        lines.append(np.array([number for number, _ in chunk]))
        cells = {name: [row[place] for _, row in chunk] for name, (place, _) in parsers.items()}
        spelling.learn(cells[name] for name, (_, parse) in parsers.items() if parse is not texts)
        faults = []
        for name, (place, parse) in parsers.items():
            try:
                parts[name].append(parse(cells[name], spelling))
            except BadCell as fault:
                cell = f"{quoted(cells[name][fault.row])} in column {rows.header.names[place]}"
                faults.append((lines[-1][fault.row], f"{cell} {fault}"))
        if faults:
            raise InputError("{}, line {}: {}".format(rows.path, *min(faults)))
    return {name: np.concatenate(parts.pop(name)) for name in parsers}, np.concatenate(lines)
