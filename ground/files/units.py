"""Units as people write them, in a column's name or in its cells."""

import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flightsw.records import Array
from ground.files.cells import BadCell, Spelling, numbers
from ground.files.header import column_key

SizeOf: TypeAlias = Callable[[str], Any]
"""From a unit's spelling to its size, or None if it is not known."""

_BRACKETED = re.compile(r"(.*)[(\[{<]([^()\[\]{}<>]*(?:[^\W\d_]|[°%])[^()\[\]{}<>]*)[)\]}>](.*)", re.DOTALL)
_AFTER_A_MARK = re.compile(r"(?<=[\W_])(?=[^\W_])|(?=°)")
_NUMBER_AND_UNIT = re.compile(r"\s*(.*?\d\.?)\s*((?![eEdD][+-]?\d)(?:[^\W\d_]|°).*?)\s*")
# In order, on a unit's `column_key` with spaces for underscores.
_SPELLINGS = (
    (r"^in |\bper\b|\bpr\b", " "),
    (r"\b(m|u|k)?dp([sh])\b", r"\1deg \2"),
    (r"\bradps\b", "rad s"),
    (r"\bmps ?2\b|\bmss\b", "m s2"),
    (r"\brev\w* min\w*", "rpm"),
    (r"\bmicro ?", "u"),
    (r"\bmilli ?", "m"),
    (r"\bnano ?", "n"),
    (r"\bkilo ?", "k"),
    (r"deg(ree)?s?\b|\bo(?= s)", "deg"),
    (r"rad(ian)?s\b(?= )|radians?", "rad"),
    (r"\barc ?sec\w*|\basec\b", "arcsec"),
    (r"\barc ?min\w*", "arcmin"),
    (r"(?<!arc)sec(ond)?s?(?![a-z])", "s"),
    (r"\b(hr|hour)s?\b", "h"),
    (r"\bmin(ute)?s?\b", "min"),
    (r"\b(day|week|rev)(olution)?s\b", r"\1"),
    (r"\bd$", "day"),
    (r"met(er|re)s?\b", "m"),
    (r"teslas?\b", "t"),
    (r"\bgammas?\b", "nt"),
    (r"\bmga(uss)?\b", "mgauss"),
    (r"\bg[as]\b", "gauss"),
    (r"\bs (s|squared)$", "s2"),
    (r" 1$| ", ""),
)


@functools.lru_cache(maxsize=4096)
def unit_key(unit: str) -> str:
    """The same for all spellings of one unit, such as deg/s, dps, °/sec and "degrees per second"."""
    key = column_key(unit).replace("_", " ")
    for pattern, plain in _SPELLINGS:
        key = re.sub(pattern, plain, key)
    return key


def size_among(units: Mapping[str, Any], unit: str) -> Any:
    return next((size for name, size in units.items() if unit_key(name) == unit_key(unit)), None)


class Split(NamedTuple):
    key: str
    unit: str
    sure: bool
    """The unit is in brackets, or there is none. An ending such as `_raw` may be no unit at all."""


@functools.lru_cache(maxsize=4096)
def splits(name: str) -> tuple[Split, ...]:
    """Each way to read a column's name as a name and a unit: the whole of it first, then the likeliest."""
    name = unicodedata.normalize("NFKC", name)
    found = [Split(column_key(name), "", True)]
    if match := _BRACKETED.fullmatch(name):
        found.append(Split(column_key(f"{match[1]} {match[3]}"), match[2].strip(), True))
    starts = [mark.start() for mark in _AFTER_A_MARK.finditer(name)][-4:]
    return (*found, *(Split(column_key(name[:at]), name[at:].strip(" )]"), False) for at in starts))


def number_and_unit(cell: str) -> tuple[str, str]:
    match = _NUMBER_AND_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


class Measures:
    """The `Parser` of a column whose cells may bear units. `stated` is the size of the column's own, if it has one."""

    def __init__(self, size_of: SizeOf, stated: float | None) -> None:
        self._size_of, self._stated = functools.cache(size_of), stated
        self._first_is_bare: bool | None = None
        self.units: set[str] = set()

    def __call__(self, cells: Sequence[str], spelling: Spelling) -> Array:
        values, units = spelling.quickly(cells), [""] * len(cells)
        sizes: Any = self._stated or 1.0
        if values is None:
            cells, units = map(list, zip(*map(number_and_unit, cells), strict=True)) if cells else ([], [])
            spelling.learn([cells])
            sizes = [self._size_of(unit) if unit else sizes for unit in units]
            values = numbers(cells, spelling)
            if None in sizes:
                raise BadCell(sizes.index(None), "is not a number in a unit that suits the column")
            self.units.update(filter(None, units))
        if self._stated is None and (self.units or self._first_is_bare is None):
            # A dashboard may leave the unit off a zero. On any other number, that leaves it in doubt.
            for row in np.flatnonzero(np.nan_to_num(values)).tolist():
                if self._first_is_bare is None:
                    self._first_is_bare = not units[row]
                elif self._first_is_bare == bool(units[row]):
                    raise BadCell(row, f"has {'a' if units[row] else 'no'} unit, unlike the cells above it")
        with np.errstate(over="ignore"):
            return np.asarray(values * sizes)
