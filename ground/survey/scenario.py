"""From files to a scenario: choose the sensors, settle what can be settled, and ask for the rest."""

import dataclasses
import math
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ground.data.errors import InputError
from ground.files import read_text
from ground.files.unpack import Found, find_tables
from ground.logs.reader import read_tables
from ground.plugins import load_plugins
from ground.scenario.loader import scenario_from
from ground.scenario.log_format import NANOSECONDS_IN
from ground.survey import names
from ground.survey.axes import Axes
from ground.survey.clocks import FRACTIONS
from ground.survey.conventions import best_match, settle_rate_unit
from ground.survey.draft import Draft, figures
from ground.survey.iron import take_out_hard_iron
from ground.survey.members import Member, describe, describe_time, members_of
from ground.survey.references import GRAVITY, Orbit, take_columns, take_level_axes, take_model
from ground.survey.series import ORIGIN, Series, all_series
from ground.survey.tuning import tune
from ground.survey.turns import Match, Track

_YEAR_NS = 365 * NANOSECONDS_IN["day"]
_VECTORS = (names.FIELD, names.SUN, names.DIRECTION, names.GRAVITY)
_OBSERVING = (names.ATTITUDE, *_VECTORS)
_MODELS = {names.FIELD: "field", names.SUN: "sun"}
# Of a turn, the share that may stay unexplained by three columns that only their values make a gyro.
_SURELY_A_GYRO = 0.3


def read_tle(path: Path) -> tuple[str, str]:
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()[:2] in ("1 ", "2 ")]
    if len(lines) != 2:
        raise InputError(f"{path} must hold one two-line element set, and has {len(lines)} such lines")
    return lines[0], lines[1]


def _first_ns(chosen: Sequence[Series]) -> int:
    """To the microsecond. Rows from a clock that was reset do not count."""
    times = np.concatenate([series.time_ns for series in chosen])
    return int(times[times > np.median(times) - _YEAR_NS].min()) // 1000 * 1000


class _Survey:
    def __init__(self, found: list[Series], draft: Draft, in_orbit: bool) -> None:
        self.draft, self._found = draft, found
        sensing = [series for series in found if series.kind in _OBSERVING]
        self.dated = 2 * sum(series.dated for series in sensing) >= len(sensing)
        self._leave_out(lambda s: s.dated != self.dated, "its times are on another clock")
        self._references = [s for s in self._found if s.is_reference and s.kind in (*_VECTORS, None)]
        self._found = [series for series in self._found if series not in self._references]
        self._leave_out(
            lambda s: s.kind != names.POSITION and re.search(r"\bref", s.stem), "a reference, not a reading"
        )
        self._leave_out(lambda s: s.kind not in (*_OBSERVING, names.GYRO, names.POSITION, None), "no attitude sensor")
        in_orbit = in_orbit or bool(self._references or self._of(names.POSITION))
        self._leave_out(
            lambda s: (
                s.kind == names.GRAVITY and (in_orbit or (s.unit_is_known and np.median(s.lengths) < GRAVITY / 2))
            ),
            "it reads no gravity",
        )
        self.on_ground = bool(self._of(names.GRAVITY))
        if self.on_ground:
            self._leave_out(lambda s: s.kind == names.ATTITUDE, "the unit's own estimate, in axes of its own")
        spare = self._of(names.GRAVITY)[1:] + self._of(names.POSITION)[1:] + self._of(names.FIELD)[1:] * self.on_ground
        self._leave_out(spare.__contains__, "one is enough")
        if not self._of(*_OBSERVING):
            causes = "; ".join(text for _, text in draft.remarks[:4])
            raise InputError(
                "found no quaternion, magnetometer, Sun sensor or accelerometer in the logs"
                + f" (left out {causes})" * bool(causes)
                + ": columns must come in threes or fours, named alike but for x, y, z or a number"
            )
        self._first_ns = _first_ns(self._of(*_OBSERVING, names.GYRO))

    def _of(self, *kinds: str | None) -> list[Series]:
        return [series for series in self._found if series.kind in kinds]

    def _leave_out(self, unwanted: Callable[[Series], object], why: str) -> None:
        for series in filter(unwanted, self._found):
            self.draft.leave_out(series.label, why)
        self._found = [series for series in self._found if not unwanted(series)]

    def choose_gyro(self) -> Match | None:
        """Keep the one that best explains how the others turn. Returns how well it does."""
        others, tried = members_of(self._of(*_OBSERVING), self._first_ns), []
        for series in self._of(names.GYRO) or [s for s in self._of(None) if s.values.shape[1] == 3]:
            (member,) = members_of([dataclasses.replace(series, kind=names.GYRO)], self._first_ns)
            match = best_match(member, others, self.on_ground)
            if series.kind or (match and match.left < _SURELY_A_GYRO):
                tried.append((match.left if match else 1 - series.values.any(axis=1).mean() / 4, series, match))
        _, gyro, match = min(tried, key=lambda entry: entry[0], default=(0, None, None))
        if gyro:
            gyro.kind = names.GYRO
        self._leave_out(
            lambda s: s.kind == names.GYRO and s is not gyro, "a load takes one gyro, and another fits better"
        )
        self._leave_out(lambda s: s.kind is None, "neither its names nor its values say what it is")
        return self._settle_time_unit(gyro, match) if match and gyro else None

    def _settle_time_unit(self, gyro: Series, match: Match) -> Match:
        """A bare count may be of any fraction of a second, and then the gyro seems a thousand times off."""
        if not gyro.time_is_guessed or not isinstance(unit := gyro.time.unit or "s", str):
            return match
        sizes = (1.0,) if gyro.unit_is_known else (1.0, math.radians(1))
        for other in FRACTIONS:
            factor = NANOSECONDS_IN[other] / NANOSECONDS_IN[unit]
            if any(abs(math.log(match.scale / factor / size)) < 0.25 for size in sizes):
                for series in (*self._found, *self._references):
                    series.time_ns = np.rint(series.time_ns * factor).astype(np.int64)
                    series.time = dataclasses.replace(series.time, unit=other)
                    series.time_is_guessed = False
                self._first_ns = _first_ns(self._found)
                return dataclasses.replace(match, scale=match.scale / factor)
        return match

    def _settle_time(self, epoch: datetime | None) -> datetime | None:
        """Returns the date of the first reading, if it is known."""
        draft, since = self.draft, timedelta(microseconds=self._first_ns // 1000)
        if self._first_ns < 0 and not self.dated:
            for series in (*self._found, *self._references):
                series.time = dataclasses.replace(series.time, offset=math.ceil(-self._first_ns / 1e9))
            epoch = epoch and epoch - timedelta(seconds=self._found[0].time.offset)
            since += timedelta(seconds=self._found[0].time.offset)
        ((self._time, _),) = Counter(series.time for series in self._found).most_common(1)
        describe_time(self._time, draft)
        if any(series.time_is_guessed for series in self._found):
            draft.set("log.time", "unit", self._time.unit or "s", "the times are whole numbers with no unit", "guessed")
        if self.dated:
            draft.set("", "epoch", ORIGIN + since, "the first reading", "found")
            if self._time.origin == ORIGIN.date():
                draft.ask("the logs give only the time of day: put their date in epoch and in log.time.origin")
                return None
            return ORIGIN + since
        if epoch:
            draft.set("", "epoch", epoch, "when the logs' time is 0")
        return epoch and epoch + since

    def members(self, tle: tuple[str, str] | None, epoch: datetime | None) -> tuple[list[Member], Orbit | None]:
        """Those sensors whose readings can be related to inertial axes."""
        draft, start = self.draft, self._settle_time(epoch)
        members = members_of(sorted(self._found, key=lambda series: series.kind != names.GYRO), self._first_ns)
        position = next((member for member in members if member.kind == names.POSITION), None)
        members = [member for member in members if member is not position]
        for member in members:
            draft.set(member.table, "kind", {names.GYRO: "gyro", names.ATTITUDE: "attitude"}.get(member.kind, "vector"))
            describe(member, draft, self._time)
        if tle and not start:
            raise InputError("the logs' times are not dates, so --tle needs --epoch: when their time is 0")
        if position and start and not tle:
            describe(position, draft, self._time)
        elif position:
            draft.leave_out(
                position.series.label, "the TLE is used" if tle else "the times are not dates: give --epoch"
            )
        orbit = Orbit(start, tle, position, draft) if start and (tle or position) else None
        for member in members:
            if member.kind in _VECTORS and not self.on_ground:
                _ = take_columns(member, self._references, self._first_ns, draft) or take_model(
                    member, start, orbit, draft
                )
        for series in self._references:
            if not series.is_used:
                draft.leave_out(series.label, "a reference, but no sensor has readings at its times")
        return members, orbit


def _ask_for_references(members: list[Member], on_ground: bool, draft: Draft) -> list[Member]:
    """Comment out each vector sensor that has none; but not all that there is, so that the scenario still loads."""
    bare = [m for m in members if m.kind in _VECTORS and m.references is None and not draft.get(m.table, "reference")]
    nothing_else = all(member.kind == names.GYRO or member in bare for member in members)
    for member in bare:
        model = (
            f'run init with --tle, which gives "{_MODELS[member.kind]}"; '
            if member.kind in _MODELS and not on_ground
            else ""
        )
        ways = f"{model}set {member.table}.reference = [x, y, z]; or map {member.log}.reference_columns"
        need = f"give its reference, the same vector in inertial axes: {ways}"
        draft.set(member.table, "direction", True)
        draft.set(member.table, "reference", None)
        if nothing_else:
            draft.ask(f"there can be no estimate without {member.name}. To use it, {need}")
        else:
            draft.withhold(member.name, need)
    return members if nothing_else else [member for member in members if member not in bare]


def _period(members: Sequence[Member]) -> float:
    """The quickest sensor's interval; or the grid on which all stamps lie, if that is not much finer."""
    step = min(Track.of(member.t, member.values, unit_length=False).step for member in members)
    grid = np.gcd.reduce(np.rint(np.concatenate([member.t for member in members]) * 1e6).astype(np.int64)) / 1e6
    return float(np.clip(grid if step / 4 <= grid <= step else figures(step, 3), 1e-5, 600.0))


def _verify(draft: Draft, files: Sequence[Found]) -> None:
    """What is printed must load, and must read the files."""
    try:
        document = {"name": "mine"} | tomllib.loads(draft.text())
        read_tables(files, scenario_from(document, load_plugins(())))
    except InputError as error:
        if not any(remark == "needed" for remark, _ in draft.remarks) or "no reference" not in str(error):
            draft.ask(f"as it stands, this is refused: {error}")


def survey(
    paths: Sequence[Path],
    tle: tuple[str, str] | None = None,
    epoch: datetime | None = None,
    day_first: bool | None = None,
) -> Draft:
    draft, passed_over = Draft(), list[str]()
    files = find_tables(paths, passed_over)
    for text in passed_over:
        draft.say("left out", text)
    # Absurd readings overflow, and then simply fit nothing.
    with np.errstate(all="ignore"):
        found = _Survey(all_series(files, draft, day_first), draft, in_orbit=bool(tle))
        match = found.choose_gyro()
        members, orbit = found.members(tle, epoch)
        every = list(members)
        for field in (member for member in members if member.kind == names.FIELD and found.on_ground):
            take_out_hard_iron(field)
        for gyro in (member for member in members if member.kind == names.GYRO):
            settle_rate_unit(gyro, match, draft)
        handedness = round(np.linalg.det(match.matrix)) if match and match.is_unique else None
        Axes(members, handedness, orbit, draft).settle()
        for gravity in (member for member in members if member.kind == names.GRAVITY):
            take_level_axes(gravity, [member for member in members if member.kind == names.FIELD], draft)
        used = _ask_for_references(members, found.on_ground, draft)
        tune(used, every, draft)
    draft.set("flight", "period", _period(used), "s: as often as the logs have readings")
    _verify(draft, files)
    return draft
