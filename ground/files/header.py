"""Find a table's header among the titles and comments above it, and with it the delimiter."""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final, TypeAlias

from ground.files.cells import SPREADSHEET_ERROR, is_missing

MAX_PREAMBLE: Final = 1000
SPACES: Final = " "
COMMENT: Final = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#|%|//|```)")

KEY, VALUE = 1, 2
Role: TypeAlias = Callable[[str], int]
"""What a column of this name is to the reader: a KEY, such as the time; a VALUE; or 0, for nothing."""

_DELIMITERS = (",", ";", "\t", "|", SPACES)
_SIGNS = str.maketrans({"\u03bc": "u", "\u00b0": "deg"})
_WORD = re.compile(r"[^\W\deEZ]")
_NUMBER = re.compile(r"\s*[+\u2212-]?[.,]?\d")


def column_key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation: "Gyro X (deg/s)" is `gyro_x_deg_s`."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold().translate(_SIGNS)))


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: tuple[str, ...]
    known: int = 0
    """How many of the names have a role."""
    complete: bool = False
    """It has both a key and a value."""


def split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == SPACES else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _as_header(number: int, line: str, role: Role) -> Header:
    """The line, split at whichever delimiter shows the most names that have a role."""
    line = line[comment.end() :].lstrip("#%/ ") if (comment := COMMENT.match(line)) else line
    headers = []
    for delimiter in _DELIMITERS:
        names = tuple(name.strip() for name in split(line, delimiter))
        roles = {column_key(name): role(name) for name in names}
        known = sum(map(bool, roles.values()))
        headers.append(Header(number, delimiter, names, known, {KEY, VALUE} <= set(roles.values())))
    # Names may have spaces in them, so spaces are the delimiter only where no other one gets anywhere.
    return max(headers, key=lambda h: (h.delimiter != SPACES and h.known > 0 and len(h.names) > 1, h.known))


def _is_data_under(header: Header, line: str) -> bool:
    cells = split(line, header.delimiter)
    return not COMMENT.match(line) and len(cells) >= len(header.names) and any(map(_NUMBER.match, cells))


def find_header(lines: Sequence[tuple[int, str]], role: Role) -> Header | None:
    """The likeliest line above the data, past any lesser table. It may be a comment, as NumPy's `savetxt` writes."""
    best, best_rank, has_rows = None, (False, 1), False
    for number, line in lines:
        if has_rows and not _WORD.search(line):
            continue
        header = _as_header(number, line, role)
        if best and header.known < 2 and _is_data_under(best, line):
            if best.complete:
                break
            has_rows = True
        rank = (header.known > 1 and header.delimiter != SPACES and not COMMENT.match(line), header.known)
        if header.complete if has_rows else rank >= best_rank:
            best, best_rank, has_rows = header, rank, False
    return best


def numbered_header(lines: Sequence[tuple[int, str]]) -> Header | None:
    """For a file that begins with its data: the names column_1, column_2 and so on."""
    number, line = next(((n, line) for n, line in lines if line.strip() and not COMMENT.match(line)), (0, ""))
    for delimiter in ("\t", ";", "|", ",", SPACES):
        cells = split(line, delimiter)
        if len(cells) > 1:
            if _NUMBER.match(cells[0]) and 2 * sum(bool(_NUMBER.match(c)) or is_missing(c) for c in cells) > len(cells):
                return Header(number - 1, delimiter, tuple(f"column_{i}" for i in range(1, len(cells) + 1)))
            break
    return None


def likeliest_names(lines: Sequence[tuple[int, str]]) -> list[str]:
    """For a message, where no name is known: the cells of the first of the widest lines."""
    rows = (split(line, delimiter) for _, line in lines for delimiter in _DELIMITERS[:-1])
    return [name.strip() for name in max(rows, key=len, default=[]) if name.strip()]
