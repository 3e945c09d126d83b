"""Find a table's header among the titles and comments above it, and with it the delimiter."""

import csv
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Final

from ground.files.cells import SPREADSHEET_ERROR

MAX_PREAMBLE: Final = 1000
SPACES: Final = " "
COMMENT: Final = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#|%|//|```)")

_DELIMITERS = (",", ";", "\t", "|", SPACES)
_SIGNS = str.maketrans({"\u03bc": "u", "\u00b0": "deg"})
_NUMBER = re.compile(r"\s*[+\u2212-]?[.,]?\d")


def column_key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation: "Gyro X (deg/s)" is `gyro_x_deg_s`."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold().translate(_SIGNS)))


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: tuple[str, ...]
    known: int
    """How many of the names were looked for."""


def split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == SPACES else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _as_header(number: int, line: str, keys: Collection[str]) -> Header:
    """The line, split at whichever delimiter shows the most names that are among `keys`."""
    line = line[comment.end() :].lstrip("#%/ ") if (comment := COMMENT.match(line)) else line
    headers = []
    for delimiter in _DELIMITERS:
        names = tuple(name.strip() for name in split(line, delimiter))
        headers.append(Header(number, delimiter, names, len({key for key in map(column_key, names) if key in keys})))
    # Names may have spaces in them, so spaces are the delimiter only where no other one gets anywhere.
    return max(headers, key=lambda h: (h.delimiter != SPACES and h.known > 0 and len(h.names) > 1, h.known))


def _is_data_under(header: Header, line: str) -> bool:
    cells = split(line, header.delimiter)
    return not COMMENT.match(line) and len(cells) >= len(header.names) and any(map(_NUMBER.match, cells))


def find_header(lines: Sequence[tuple[int, str]], keys: Collection[str]) -> Header | None:
    """The likeliest line above the data. It may be written as a comment, as NumPy's `savetxt` does."""
    best, best_rank = None, (False, 1)
    for number, line in lines:
        header = _as_header(number, line, keys)
        if best and header.known < 2 and _is_data_under(best, line):
            break
        rank = (header.known > 1 and header.delimiter != SPACES and not COMMENT.match(line), header.known)
        if rank >= best_rank:
            best, best_rank = header, rank
    return best


def likeliest_names(lines: Sequence[tuple[int, str]]) -> list[str]:
    """For a message, where no name is known: the cells of the first of the widest lines."""
    rows = (split(line, delimiter) for _, line in lines for delimiter in _DELIMITERS[:-1])
    return [name.strip() for name in max(rows, key=len, default=[]) if name.strip()]
