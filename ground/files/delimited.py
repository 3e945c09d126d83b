"""The one reader of delimited tables: logs, catalogues, and whatever else has a header and rows."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final

import numpy as np

from flightsw.records import Array
from ground.data.errors import InputError, counted, listed, quoted
from ground.files.bulk import GrowingColumn, plain_columns
from ground.files.cells import BadCell, Parser, Spelling, is_missing, texts
from ground.files.header import (
    COMMENT,
    KEY,
    MAX_PREAMBLE,
    SPACES,
    VALUE,
    Header,
    Role,
    column_key,
    find_header,
    likeliest_names,
    numbered_header,
    split,
)
from ground.files.long_form import widened
from ground.files.text import Lines, NotATable, Stream

# Cells are held as text only a cacheful at a time. The first piece is larger, to show how numbers are spelt.
_CELLS_AT_FIRST, _CELLS_AT_ONCE = 50_000, 4_000
_SAMPLE_ROWS: Final = 200
_RULE = re.compile(r"[-=+:|\s]+")


class BadRow(InputError):
    """The table's other rows may be sound."""


@dataclass(frozen=True)
class FileTable:
    path: Path | Stream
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

    A row of units under the header counts as part of the `names`. With `skip`, a row that cannot be read
    goes into `bad_lines`. A table with a row for each name and value is seen with a column for each name.
    """

    def __init__(self, path: Path | Stream, role: Role, key: str, skip: bool = False) -> None:
        self.path = path
        self._lines = lines = Lines(path)
        top = list(itertools.islice(lines, MAX_PREAMBLE + 2))
        header = find_header(top[: MAX_PREAMBLE + 1], role)
        if role("column_1") and not (header and header.complete):
            header = numbered_header(top) or header
        if not header:
            seen = likeliest_names(top)
            if not seen and len(top) <= MAX_PREAMBLE:
                raise NotATable(f"{path} is empty")
            where = f" in its first {MAX_PREAMBLE:,} lines" if len(top) > MAX_PREAMBLE else ""
            raise NotATable(f"{path} has no header{where} with a column {key}; it has {listed(seen)}")
        self.numbered = not header.known
        below = [(number, line) for number, line in top if number > header.line]
        with_units = _with_units(header, below[0][1], role) if below and not self.numbered else None
        self.names = with_units or list(header.names)
        lines.waiting.extendleft(reversed(below[bool(with_units) :]))
        self._reader = _Rows(path, header, lines, skip)
        above = (line for number, line in top if number < header.line)
        self._reader.passed["line above the header"] = sum(bool(line.strip(",;\t \n")) for line in above)
        self.bad_lines = self._reader.bad_lines
        rows = iter(self._reader)
        self.names, self._rows = widened(self.names, rows, role)
        self._in_bulk = self._rows is rows and header.delimiter != SPACES

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self._reader.header.line}: {cause}")

    def sample(self, place: int) -> list[str]:
        """Those of a column's first cells that are not empty."""
        first = list(itertools.islice(self._rows, _SAMPLE_ROWS))
        self._rows = itertools.chain(first, self._rows)
        return [row[place].strip() for _, row in first if place < len(row) and not is_missing(row[place])]

    def only(self, places: list[int], name: str) -> int:
        """Of several columns whose names differ in case, the one so spelt: t, the time, beside T, a temperature."""
        exact = [place for place in places if self.names[place] == name]
        if len(places) > 1 and len(exact) != 1:
            raise self.error(f"{len(places)} columns are called {name}")
        return (exact or places)[0]

    def read(self, parsers: Mapping[str, tuple[int, Parser]]) -> FileTable:
        """Read the columns in these places, under names of the caller's choice. It can be done only once."""
        columns, lines = self._parse(parsers)
        used = {place for place, _ in parsers.values()}
        unused = tuple(name for place, name in enumerate(self.names) if name and place not in used)
        passed = [counted(count, what) for what, count in self._reader.passed.items() if count]
        notes = (f"{self.path}: passed over {', '.join(passed)}",) if passed else ()
        return FileTable(self.path, self._reader.header.line, columns, lines, unused, notes)

    def _parse(self, parsers: Mapping[str, tuple[int, Parser]]) -> tuple[dict[str, Array], Array]:
        spelling = Spelling(self._reader.header.delimiter)
        parts = {name: GrowingColumn(parse((), spelling)) for name, (_, parse) in parsers.items()}
        lines = GrowingColumn(np.zeros(0, np.int64))

        places = {place for place, _ in parsers.values()}

        def add(numbers: Sequence[int], cells: Mapping[int, Sequence[str]]) -> list[tuple[int, str]]:
            """Returns the faults, and adds nothing if there are any."""
            spelling.learn(cells[place] for place, parse in parsers.values() if parse is not texts)
            values, faults = {}, []
            for name, (place, parse) in parsers.items():
                try:
                    values[name] = parse(cells[place], spelling)
                except BadCell as fault:
                    cell = f"{quoted(cells[place][fault.row])} in column {self.names[place]}"
                    faults.append((numbers[fault.row], f"{cell} {fault}"))
            if not faults:
                lines.append(np.arange(numbers[0], numbers[-1] + 1) if type(numbers) is range else np.array(numbers))
                for name in parsers:
                    parts[name].append(values[name])
            return faults

        def add_rows(rows: list[tuple[int, list[str]]]) -> None:
            faults = add([number for number, _ in rows], {place: [row[place] for _, row in rows] for place in places})
            if faults and self._reader.skip and len(rows) > 1:
                add_rows(rows[: len(rows) // 2])
                add_rows(rows[len(rows) // 2 :])
            elif faults:
                self._reader.refuse(*min(faults))

        def add_block() -> bool:
            text = self._lines.block() if self._in_bulk else ""
            cells = text and plain_columns(text, self._reader.header.delimiter, len(self.names), places)
            if not cells or add(numbers := self._lines.numbers_of(len(cells[min(places)])), cells):
                return False
            self._lines.pass_block(len(numbers))
            return True

        at_once = _SAMPLE_ROWS + _CELLS_AT_FIRST // len(self.names)
        while rows := list(itertools.islice(self._rows, at_once)):
            add_rows(rows)
            while add_block():
                pass
            # Stop where the next block begins.
            at_once = min(1 + _CELLS_AT_ONCE // len(self.names), len(self._lines.waiting) or 1)
        return {name: parts.pop(name).whole() for name in parsers}, lines.whole()


def read_table(path: Path | Stream, wanted: Mapping[str, Parser]) -> FileTable:
    """Read whichever of the `wanted` columns the file has, each with its parser: `numbers`, `texts` or another.

    Names match by `column_key`. Raises `InputError`, with the line, for a file that has none of them or a bad row.
    """
    first = next(iter(wanted))
    roles = {column_key(name): KEY if name == first else VALUE for name in wanted}
    file = TableFile(path, lambda name: roles.get(column_key(name), 0), first)
    keys = [column_key(name) for name in file.names]
    places = {name: [place for place, key in enumerate(keys) if key == column_key(name)] for name in wanted}
    return file.read({name: (file.only(found, name), wanted[name]) for name, found in places.items() if found})


def _with_units(header: Header, line: str, role: Role) -> list[str] | None:
    """The names with the units that this line gives them, or None if it is no row of units."""
    units = [unit.strip(" ()[]") for unit in split(line, header.delimiter)]
    if len(units) != len(header.names) or COMMENT.match(line):
        return None
    stated = [
        (n, u) for n, u in zip(header.names, units, strict=True) if role(n) and column_key(u) and not is_missing(u)
    ]
    news = {name: f"{name} ({unit})" for name, unit in stated if not column_key(name).endswith(f"_{column_key(unit)}")}
    if not stated or any(re.search(r"^\W*\d|\d\d", unit) for _, unit in stated) or not all(map(role, news.values())):
        return None
    if any(column_key(name) == column_key(unit) for name, unit in stated[:1]):
        return None
    return [news.get(name, name) for name in header.names]


class _Rows:
    """The rows under a header, each with its line number and a cell for every name."""

    def __init__(self, path: Path | Stream, header: Header, lines: Lines, skip: bool) -> None:
        self.path, self.header, self._lines, self.skip = path, header, lines, skip
        self.passed: Counter[str] = Counter()
        self.bad_lines: list[int] = []
        self._width = max(place for place, name in enumerate(header.names, 1) if name)
        self._keys = [column_key(name) for name in header.names[: self._width]]

    def refuse(self, number: int, cause: str) -> None:
        if not self.skip:
            raise BadRow(f"{self.path}, line {number}: {cause}")
        self.bad_lines.append(number)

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
                # With a cell too few or too many, any value may be in the wrong column. Empty last ones do no harm.
                if len(cells) < self._width or "".join(cells[width:]).strip():
                    cause = f"the row has {counted(len(cells), 'cell')}, and the header has {self._width}"
                    self.refuse(number, f"{cause}: {quoted(delimiter.join(cells))}")
                else:
                    yield number, cells[: self._width]

    def _unquote(self, number: int, line: str) -> list[str]:
        delimiter = self.header.delimiter

        def continued() -> Iterator[str]:
            yield " ".join(line.split()) if delimiter == SPACES else line
            for after, more in self._lines:
                # A stray quotation mark must not swallow the rows after it.
                if more.partition('"')[0].count(delimiter) >= self._width - 1:
                    self._lines.waiting.appendleft((after, more))
                    break
                yield more
            raise csv.Error

        try:
            return next(csv.reader(continued(), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            self.refuse(number, "a quotation mark is never closed")
            return []

    def _is_row(self, cells: list[str], line: str) -> bool:
        if not "".join(cells).strip():
            return False
        if _RULE.fullmatch(line.replace(self.header.delimiter, " ")):
            return False
        if column_key(cells[0]) == self._keys[0] and list(map(column_key, cells[: self._width])) == self._keys:
            self.passed["repeat of the header"] += 1
            return False
        return True
