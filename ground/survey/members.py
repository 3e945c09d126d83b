"""The series that become the scenario's sensors, and the keys that read them."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.scenario.convert import to_table
from ground.scenario.log_format import TimeFormat
from ground.survey import names
from ground.survey.draft import Draft, figures
from ground.survey.series import Series
from ground.survey.turns import Track

_OUR_COLUMNS = re.compile(r"([A-Za-z][A-Za-z0-9_]{1,30}?)_q?x")


@dataclass(eq=False)
class Member:
    """`values` follow each thing that is settled, and end in our units and the body's axes."""

    name: str
    kind: str
    series: Series
    t: Array
    values: Array
    references: Array | None = None
    """Inertial vectors for these readings; NaN where none was worked out."""
    bias: Array | None = None
    """What has been taken out of the values, in the sensor's axes."""
    log: str = field(init=False)
    table: str = field(init=False)

    def __post_init__(self) -> None:
        self.log, self.table = f"log.sensors.{self.name}", f"sensors.{self.name}"

    @property
    def track(self) -> Track:
        return Track.of(self.t, self.values, unit_length=self.kind != names.GYRO)

    @property
    def length(self) -> float:
        lengths = np.linalg.norm(self.values, axis=1)
        return float(np.median(lengths[lengths > 0]))

    def rescale(self, draft: Draft, factor: float, units: Mapping[str, float], why: str, guess: bool = False) -> None:
        """By the name of a unit, if there is one of that size and the file states none."""
        self.values = self.values * factor
        unit = next((unit for unit, size in units.items() if np.isclose(size, factor, rtol=1e-9, atol=0)), None)
        if unit and not self.series.unit_is_known and draft.get(self.log, "unit") is None:
            draft.set(self.log, "unit", unit, why, "guessed" if guess else "found")
        elif factor != 1:
            scale = figures(np.multiply(draft.get(self.log, "scale", 1.0), factor), 7)
            draft.set(self.log, "scale", scale, why, "guessed" if guess else "found")
            if self.series.unit_is_known and self.series.unit_in_header:
                draft.set(self.log, "unit", self.series.unit)

    def rearrange(self, draft: Draft, to_body: Array, why: str, guess: bool = False) -> None:
        """`to_body` only reorders and reverses the axes."""
        self.values = self.values @ to_body.T
        self.bias = None if self.bias is None else to_body @ self.bias
        order, signs = np.abs(to_body).argmax(axis=1), to_body.sum(axis=1)
        if (order != range(3)).any():
            columns = [draft.get(self.log, "columns", self.series.columns)[i] for i in order]
            draft.set(self.log, "columns", columns, why, "guessed" if guess else "found")
        scale = np.broadcast_to(draft.get(self.log, "scale", 1.0), 3)[order] * signs
        if (signs < 0).any() or np.ptp(scale):
            draft.set(self.log, "scale", scale.tolist(), why, "guessed" if guess else "found")


def members_of(chosen: Sequence[Series], first_ns: int) -> list[Member]:
    """Each is named as its columns are, if they are in our format, and otherwise for its kind."""
    counts, seen, members = Counter(series.kind for series in chosen), Counter[str | None](), list[Member]()
    for series in chosen:
        seen[series.kind] += 1
        name = f"{series.kind}{seen[series.kind] if counts[series.kind] > 1 else ''}"
        if (ours := _OUR_COLUMNS.fullmatch(series.columns[0])) and names.POSITION not in (series.kind, ours[1]):
            name = ours[1]
        while any(member.name.lower() == name.lower() for member in members):
            name += "b"
        kept = series.time_ns >= first_ns
        t = (series.time_ns[kept] - first_ns) / NANOSECONDS
        members.append(Member(name, str(series.kind), series, t, series.values[kept]))
    return members


def _time_keys(time: TimeFormat) -> dict[str, Any]:
    usual = dataclasses.asdict(TimeFormat())
    return {key: value for key, value in to_table(time).items() if value != usual[key]}


def describe(member: Member, draft: Draft, common: TimeFormat) -> None:
    """Where its readings are."""
    series = member.series
    if series.is_ambiguous:
        draft.set(member.log, "files", series.patterns if len(series.patterns) > 1 else series.patterns[0])
    draft.set(member.log, "columns", series.columns)
    if series.time != common:
        draft.set(member.log, "time", _time_keys(series.time))
    if series.is_spread:
        draft.set(
            member.log, "spread", True, "the rows are stamped in bunches, and taken to be evenly spaced", "guessed"
        )
    draft.say("guessed" if series.by_values else "found", f"{member.name}: {series.label}")


def describe_time(time: TimeFormat, draft: Draft) -> None:
    for key, value in _time_keys(time).items():
        draft.set("log.time", key, value)
