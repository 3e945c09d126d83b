"""Find a table's time without being told."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any, Final

import numpy as np

from ground.data.errors import InputError
from ground.files import TableFile
from ground.files.cells import Spelling, numbers
from ground.files.units import number_and_unit
from ground.logs.dates import time_of_day_ns
from ground.logs.names import shared_unit
from ground.logs.times import time_size, usual_time_columns
from ground.scenario.log_format import NANOSECONDS_IN, TimeFormat
from ground.survey.names import TIME_WORDS, plain_name, words

FRACTIONS: Final = ("s", "ms", "us", "ns")
_CCSDS_ORIGIN = date(1958, 1, 1)
# Seconds from 1970 to 2001 and to 2096; days of MJD and JD for about the same years.
_DATED_SECONDS, _MJD, _JD = (9.8e8, 4e9), (51_900, 86_600), (2_451_900, 2_486_600)
_RECEIVED = re.compile(r"ground|rece|\brx\b|\bert\b|ingest")
_FRACTION_WORDS = {"ns": r"\b(nano\w*|nsecs?)$", "us": r"\b(micro\w*|usecs?)$", "ms": r"\b(milli\w*|msecs?)$"}


def sampled(file: TableFile, place: int) -> Any:
    """The column's first numbers, or None if it has other things."""
    cells, spelling = [number_and_unit(cell)[0] for cell in file.sample(place)], Spelling(";")
    spelling.learn([cells])
    try:
        return numbers(cells, spelling)
    except ValueError:
        return None


def _unit_of(name: str) -> str | None:
    size = time_size(shared_unit([name], time_size)[0])
    named = (unit for unit, pattern in _FRACTION_WORDS.items() if re.search(pattern, words(name)))
    return next((unit for unit in NANOSECONDS_IN if NANOSECONDS_IN[unit] == size), next(named, None))


def _in_parts(file: TableFile, before: int) -> TimeFormat | None:
    """Days, ms and us, as CCSDS has them, or weeks and seconds. Of several such, the last before that place."""
    units, found = [_unit_of(name) for name in file.names], None
    for place, name in enumerate(file.names[:-1]):
        if found and place > before:
            break
        origin: Any
        if units[place : place + 2] == ["day", "ms"]:
            parts, origin = ("day", "ms", "us")[: 2 + (units[place + 2 : place + 3] == ["us"])], _CCSDS_ORIGIN
        elif re.search(r"\bweeks?\b", words(name)) and re.search(r"\b(sec\w*|[st]ow)\b", words(file.names[place + 1])):
            parts, origin = ("week", units[place + 1] or "s"), "gps"
        else:
            continue
        found = TimeFormat(
            column=tuple(map(plain_name, file.names[place : place + len(parts)])), unit=parts, origin=origin
        )
    return found


def _rises(values: Any) -> bool:
    return values is not None and len(values) > 2 and bool((np.diff(values) >= 0).all() and values[-1] > values[0])


def _column(file: TableFile, used: Sequence[int]) -> tuple[int | None, bool]:
    """Its place, and whether `estimate` would find it unaided."""
    try:
        if usual := usual_time_columns(file, "log.time"):
            return usual[0].place, True
    except InputError:
        pass
    free = [place for place in range(len(file.names)) if place not in used and file.sample(place)]
    named = [place for place in free if TIME_WORDS.search(words(file.names[place]))]
    named.sort(key=lambda place: bool(_RECEIVED.search(words(file.names[place]))))
    dated = (place for place in free if re.search(r"\d{4}.*\d:\d\d", file.sample(place)[0]))
    return next(iter(named), next(dated, 0 if 0 in free and _rises(sampled(file, 0)) else None)), False


def _numbered(name: str, values: Any) -> tuple[str, str, bool]:
    """The unit, the origin, and whether the unit is only a guess."""
    stated, text, middle = (
        _unit_of(name),
        words(name),
        float(np.median(values[values > 0])) if (values > 0).any() else 0,
    )
    for origin, (first, last) in (("mjd", _MJD), ("jd", _JD)):
        if first < middle < last and re.search(r"\bm?jd\b|julian", text):
            return "day", origin, False
    for unit in [stated] if stated else FRACTIONS:
        if _DATED_SECONDS[0] < middle * NANOSECONDS_IN[unit] / 1e9 < _DATED_SECONDS[1] and (
            stated or unit == "s" or middle > 1e11
        ):
            return unit, "gps" if "gps" in text else "unix", False
    steps = np.abs(np.diff(values))
    step = float(np.median(steps[steps > 0])) if steps.any() and not (values % 1).any() else 0.0
    return stated or FRACTIONS[sum(step >= least for least in (1e2, 1e5, 1e8))], "epoch", not stated and step > 1


def time_format(file: TableFile, used: Sequence[int], before: int) -> tuple[TimeFormat, bool] | None:
    """For the columns from `before` on, and whether its unit is only a guess. `used` columns are no time."""
    place, usual = _column(file, used)
    if not usual and (parts := _in_parts(file, before)):
        return parts, False
    if place is None:
        return None
    name, values = file.names[place], sampled(file, place)
    column = None if usual else plain_name(name) if _unit_of(name) else name
    if values is None or not len(values) or any(number_and_unit(cell)[1] for cell in file.sample(place)[:1]):
        clock = any(time_of_day_ns(cell) is not None for cell in file.sample(place)[:1])
        return TimeFormat(column=column, origin=date(2000, 1, 1) if clock else "epoch"), False
    unit, origin, guessed = _numbered(name, values)
    after = file.names[place + 1 : place + 2]
    if unit == "s" and not (values % 1).any() and after and _unit_of(after[0]) in FRACTIONS[1:]:
        return TimeFormat(column=(name, after[0]), unit=("s", str(_unit_of(after[0]))), origin=origin), False
    stated = time_size(shared_unit([name], time_size)[0])
    return TimeFormat(column=column, unit=None if stated or unit == "s" else unit, origin=origin), guessed
