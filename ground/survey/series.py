"""Everything in the files that may be a sensor, read before there is a scenario."""

import dataclasses
import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Any, Final

import numpy as np

from flightsw.devices import Gyro, VectorSensor
from flightsw.records import Array
from ground.data.errors import InputError, counted, listed
from ground.files import TableFile
from ground.files.header import KEY
from ground.files.text import NotATable
from ground.files.units import Measures, SizeOf, size_among, splits, unit_key
from ground.files.unpack import Found
from ground.logs.bursts import spread, within_bursts
from ground.logs.columns import Position, size_for
from ground.logs.names import shared_unit
from ground.logs.times import NO_TIME, Clock
from ground.scenario.log_format import TimeFormat
from ground.survey import names
from ground.survey.clocks import sampled, time_format
from ground.survey.draft import Draft
from ground.survey.names import Group, groups_of, kind_named, plain_name, words

ORIGIN: Final = datetime(2000, 1, 1, tzinfo=UTC)
"""Dates count from this until the first reading is known."""
FEWEST_READINGS: Final = 3
_FRESH_IN_A_BURST: Final = 0.05
_ANY_VECTOR = VectorSensor(noise=1.0)
_GRAVITY_UNITS = ("ms2", "g")
# The least and greatest length of each, in the units that it usually comes in.
_USUAL_LENGTHS = (
    (names.DIRECTION, 0.97, 1.03),
    (names.GRAVITY, 9.3, 10.3),
    (names.FIELD, 18, 70),
    (names.FIELD, 18e3, 70e3),
    (names.POSITION, 6.5e3, 8.5e3),
    (names.POSITION, 6.5e6, 4.3e7),
)


@dataclass(eq=False)
class Series:
    """`values` are in our units if the file states a `unit` that we know. `kind` is None if nothing shows it."""

    kind: str | None
    stem: str
    files: list[Found]
    columns: tuple[str, ...]
    time: TimeFormat
    time_is_guessed: bool
    dated: bool
    time_ns: Array
    values: Array
    unit: str
    unit_is_known: bool
    is_reference: bool = False
    by_values: bool = False
    """Its names say nothing."""
    is_used: bool = False
    is_spread: bool = False
    unit_in_header: bool = False
    patterns: tuple[str, ...] = ()
    is_ambiguous: bool = False
    """Other files have columns of these names, so it takes the `patterns` to find it."""

    @property
    def label(self) -> str:
        return f"{', '.join(self.columns)} in {listed([PurePosixPath(file.name).name for file in self.files], 2)}"

    @property
    def lengths(self) -> Array:
        return np.asarray(np.linalg.norm(self.values, axis=1))


def _any_size(text: str) -> SizeOf:
    def size_of(unit: str) -> Any:
        return size_among({**Gyro.units, **Position.units}, unit) or size_for(_ANY_VECTOR, text, unit)

    return size_of


def _kind_by_unit(unit: str, named: str | None) -> str | None:
    if size_among(Gyro.units, unit):
        return names.GYRO if named == names.GYRO or unit_key(unit) != "rpm" else "wheels"
    if size_among(Position.units, unit):
        return names.POSITION
    if unit_key(unit) in ("g", "mg") and named in (names.FIELD, names.GRAVITY):
        return named
    if unit_key(unit) in _GRAVITY_UNITS and unit != "G":
        return names.GRAVITY
    return names.FIELD if size_for(_ANY_VECTOR, "", unit) else None


def _kind_by_values(values: Array) -> str | None:
    low, middle, high = np.quantile(np.linalg.norm(values, axis=1), (0.2, 0.5, 0.8))
    if values.shape[1] == 4:
        return names.ATTITUDE if low > 0.95 and high < 1.05 else None
    steady = high < 1.1 * low
    found = (kind for kind, least, most in _USUAL_LENGTHS if least < middle < most and (steady or kind == names.FIELD))
    return next(found, None)


def _unnamed_groups(file: TableFile, places: list[int]) -> Iterator[Group]:
    """In a file with no header: fours that have unit length, and otherwise threes."""
    while len(places) >= 3:
        four = [sampled(file, place) for place in places[:4]]
        alike = len(four) == 4 and len({len(column) for column in four}) == 1 and len(four[0]) and len(places) % 3
        count = 4 if alike and _kind_by_values(np.column_stack(four)) else 3
        yield Group(tuple(places[:count]), "")
        places = places[count:]


def _evened(series: Series) -> Series:
    """Rows that merely repeat each other are no burst."""
    inside = within_bursts(series.time_ns)
    if 3 * inside.sum() > len(inside) and np.diff(series.values, axis=0)[inside].any(axis=1).mean() > _FRESH_IN_A_BURST:
        series.time_ns, series.is_spread = spread(series.time_ns), True
    return series


class _Table:
    def __init__(self, found: Found, draft: Draft) -> None:
        self.found, self._draft = found, draft
        self.file = file = TableFile(found, names.role, "t", skip=True)
        self._file_words = words(re.sub(r"\..*", "", PurePosixPath(found.name).name)) if not found.frame else ""
        numeric = {p: name for p, name in enumerate(file.names) if name and self._has_numbers(p)}
        numeric = {place: name for place, name in numeric.items() if names.role(name) != KEY}
        groups = list(_unnamed_groups(file, list(numeric)) if file.numbered else groups_of(numeric))
        self._used = [place for group in groups for place in group.places]
        self.groups = [group for group in sorted(groups, key=lambda group: min(group.places)) if self._may_be(group)]

    def _has_numbers(self, place: int) -> bool:
        cells = self.file.sample(place)
        return 2 * sum(bool(re.match(r"[-+\u2212]?[.,]?\d", cell)) for cell in cells) >= len(cells)

    def _words(self, group: Group) -> str:
        """The file's name counts where the columns' names say little."""
        return (
            group.stem if kind_named(group.stem) and len(group.stem) > 2 else f"{group.stem} {self._file_words}".strip()
        )

    def _may_be(self, group: Group) -> bool:
        label = (
            f"{listed([self.file.names[place] for place in group.places], 4)} in {PurePosixPath(self.found.name).name}"
        )
        if len(group.places) > 4 and kind_named(group.stem) == names.SUN:
            self._draft.ask(f'{label} look like photodiodes: add a sensor of kind = "photodiodes", with their normals')
        elif len(group.places) > 4 or names.NO_SENSOR_WORDS.search(self._words(group)):
            self._draft.leave_out(label, "no attitude sensor")
        else:
            return True
        return False

    def series(self, day_first: bool | None) -> Iterator[Series]:
        file, parsers = self.file, dict[str, Any]()
        plans: list[tuple[Group, bool, Clock, str, Measures]] = []
        for number, group in enumerate(self.groups):
            if not (timing := time_format(file, self._used, min(group.places))):
                self._draft.leave_out(self.found.name, f"no time among {listed(file.names)}")
                return
            clock = Clock(file, dataclasses.replace(timing[0], day_first=day_first), ORIGIN, f"time {number}")
            clock = next((plan[2] for plan in plans if plan[2].time == clock.time), clock)
            size_of, columns = _any_size(self._words(group)), [file.names[place] for place in group.places]
            units = [
                unit or next((split.unit for split in splits(name) if split.sure and split.unit), "")
                for name, unit in zip(columns, shared_unit(columns, size_of), strict=True)
            ]
            measures = [Measures(lambda u, known=size_of: known(u) or 1.0, size_of(unit)) for unit in units]  # type: ignore[misc]
            parsers |= clock.parsers | {
                f"{number} {i}": column for i, column in enumerate(zip(group.places, measures, strict=True))
            }
            plans.append((group, timing[1], clock, units[0], measures[0]))
        table = file.read(parsers)
        if file.bad_lines:
            where = f"{self.found}, line {min(file.bad_lines)}"
            self._draft.set(
                "log", "skip_bad_rows", True, f"{counted(len(file.bad_lines), 'row')} cannot be read ({where})", "found"
            )
        for number, (group, guessed, clock, unit, measure) in enumerate(plans):
            values = np.column_stack([table.columns[f"{number} {i}"] for i in range(len(group.places))])
            try:
                time_ns = clock.times(table, set())
            except InputError as error:
                raise InputError(re.sub(r"set time.*", "give --day-first or --month-first", str(error))) from error
            rows = np.flatnonzero((time_ns != NO_TIME) & (np.abs(values) < 1e30).all(axis=1))
            rows = rows[np.argsort(time_ns[rows], kind="stable")]
            unit = min(measure.units, default=unit)
            yield _evened(self._named(group, clock, guessed, time_ns[rows], values[rows], unit))

    def _named(self, group: Group, clock: Clock, guessed: bool, time_ns: Array, values: Array, unit: str) -> Series:
        text, columns = self._words(group), [self.file.names[place] for place in group.places]
        plain = [plain_name(name) for name in self.file.names]
        columns = [plain_name(name) if plain.count(plain_name(name)) == 1 else name for name in columns]
        known, named = bool(_any_size(text)(unit)), kind_named(group.stem) or kind_named(self._file_words)
        live = values[values.any(axis=1)]
        kind = (_kind_by_unit(unit, named) if known else None) or named if values.shape[1] == 3 else None
        by_values = kind is None and len(live) >= FEWEST_READINGS
        if re.search(r"(?<!angular )(?<!ang )\bvel|gpsvel|^v\b", text) and kind != names.GYRO:
            kind, by_values = "velocity", False
        return Series(
            kind=_kind_by_values(live) if by_values else kind,
            stem=text,
            files=[self.found],
            columns=tuple(columns),
            time=clock.time,
            time_is_guessed=guessed,
            dated=clock.is_dated,
            time_ns=time_ns,
            values=values,
            unit=unit,
            unit_is_known=known,
            unit_in_header=any(unit in name for name in self.file.names),
            is_reference=bool(
                names.REFERENCE_WORDS.search(f"{group.stem} {self._file_words}" if len(self.groups) == 1 else text)
            ),
            by_values=by_values and values.shape[1] == 3,
        )


def _continues(first: Series, second: Series) -> bool:
    """Whether they are one sensor's, from different passes or days."""
    same = all(getattr(first, key) == getattr(second, key) for key in ("kind", "columns", "time", "is_reference"))
    alike = re.sub(r"[\d\W]+", "", first.stem) == re.sub(r"[\d\W]+", "", second.stem)
    if not (same and alike and first.unit_is_known == second.unit_is_known):
        return False
    within = second.time_ns[(second.time_ns >= first.time_ns[0]) & (second.time_ns <= first.time_ns[-1])]
    _, ours, theirs = np.intersect1d(first.time_ns, second.time_ns, return_indices=True)
    repeated = (first.values[ours] == second.values[theirs]).all(axis=1).sum()
    return bool(len(within) - repeated < len(second.time_ns) / 2)


def all_series(files: Sequence[Found], draft: Draft, day_first: bool | None) -> list[Series]:
    found: list[Series] = []
    headers = {}
    for file in files:
        try:
            table = _Table(file, draft)
        except NotATable as error:
            if file.named:
                raise
            draft.leave_out(file.name, str(error).removeprefix(f"{file} "))
            continue
        headers[file.name] = {words(name) for name in table.file.names}
        for series in table.series(day_first):
            if series.values.any(axis=1).sum() < FEWEST_READINGS:
                draft.leave_out(series.label, "empty, or all zero")
            elif earlier := next((other for other in found if _continues(other, series)), None):
                order = np.argsort(time_ns := np.concatenate([earlier.time_ns, series.time_ns]), kind="stable")
                earlier.time_ns, earlier.values = time_ns[order], np.concatenate([earlier.values, series.values])[order]
                earlier.files += series.files
            else:
                found.append(series)
    for series in found:
        elsewhere = (header for name, header in headers.items() if all(file.name != name for file in series.files))
        series.is_ambiguous = any(header & set(map(words, series.columns)) for header in elsewhere)
        series.patterns = _patterns(series.files, files)
    return found


def _patterns(ours: Sequence[Found], every: Sequence[Found]) -> tuple[str, ...]:
    """The shortest that pick out just these files."""

    def picks(patterns: Sequence[str]) -> bool:
        return [file for file in every if any(map(file.matches, patterns))] == [f for f in every if f in ours]

    for depth in range(1, max(len(PurePosixPath(file.name).parts) for file in ours) + 1):
        tails = [glob.escape("/".join(PurePosixPath(file.name).parts[-depth:])) for file in ours]
        start = re.sub(r"[\d\W_]*(\.\w+)*$", "", tails[0])
        for patterns in ([f"{start}*"] * (len(tails) > 1 and bool(start)), list(dict.fromkeys(tails))):
            if picks(patterns):
                return tuple(patterns)
    raise InputError(f"no pattern tells {ours[0]} from the other files: rename it")
