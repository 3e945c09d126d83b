"""What each vector sensor's reading is in inertial axes: from other columns, from the models, or on the ground."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Final

import erfa
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import VectorSensor
from flightsw.records import Array
from ground.environment.igrf import igrf
from ground.environment.sky import Sky
from ground.environment.surroundings import Environment
from ground.scenario.orbit import OrbitSettings
from ground.survey import names
from ground.survey.draft import Draft, figures
from ground.survey.members import Member
from ground.survey.series import Series

GRAVITY: Final = VectorSensor.units["g"]
_FIELD_UNITS = {unit: size for unit, size in VectorSensor.units.items() if unit not in ("m/s^2", "g")}
_USUAL_FIELD_NT, _FIELD_DEGREE = 35_000.0, 10
_EARTH_RATE, _LOW_ORBIT_KM = 7.292115e-5, 1e5
_MOST_REFERENCES = 600
# Lengths within this ratio are in one unit.
_SAME_UNIT = 1.4
_SCALE_ERROR = 0.03


def nearest_unit(units: dict[str, float], size: float) -> str:
    return min(units, key=lambda unit: abs(math.log(units[unit] / size)))


def _wobble(t: Array, positions: Array) -> float:
    """How far the orbit's plane moves, which in inertial axes is hardly at all."""
    near = np.diff(t) < 600
    normals = np.cross(positions[:-1], positions[1:])[near & (t[1:] < t[0] + 20_000)]
    normals = normals[normals.any(axis=1)]
    return (
        float(np.std(normals / np.linalg.norm(normals, axis=1, keepdims=True), axis=0).sum())
        if len(normals) > 2
        else 0.0
    )


class Orbit:
    """From a TLE, or else from the logs' positions. `start` is the time of the first reading."""

    def __init__(self, start: datetime, tle: tuple[str, str] | None, position: Member | None, draft: Draft) -> None:
        self._sky, self._start = Sky(start), start
        if tle or not position:
            draft.set("orbit", "tle", tle)
            self.path = Environment(OrbitSettings(tle=tle), start).path
            return
        if not position.series.unit_is_known:
            unit = "km" if position.length < _LOW_ORBIT_KM else "m"
            position.rescale(draft, 1e3 if unit == "km" else 1.0, {"m": 1.0, "km": 1e3}, "from its size")
        rows = np.flatnonzero(position.values.any(axis=1))
        rows = rows[np.unique(position.t[rows] // 10, return_index=True)[1]]
        t, values = position.t[rows], position.values[rows]
        turned = Rotation.from_rotvec(np.outer(t, [0, 0, _EARTH_RATE])).apply(values)
        still, moving = _wobble(t, values), _wobble(t, turned)
        named = bool(re.search(r"ecef|ecr|itrf|wgs|fixed", position.series.stem))
        clear = max(still, moving) > 3 * min(still, moving)
        if moving < still if clear else named:
            draft.set(
                position.log,
                "frame",
                "earth-fixed",
                "only so does the orbit's plane stand still" if clear else "from its name",
                "found",
            )
            values = np.asarray(erfa.trxp(self._sky.to_earth_fixed(t), values))
        elif not clear and not names.REFERENCE_WORDS.search(position.series.stem):
            draft.set(position.log, "frame", "inertial", "too short an arc to tell it from earth-fixed", "guessed")
        draft.set("orbit", "from_log", True, "the position columns")
        spline = CubicSpline(t, values)
        self.path = lambda t: np.hstack([spline(t), spline(t, 1)])

    def field(self, t: Array) -> Array:
        to_fixed = self._sky.to_earth_fixed(t)
        return np.asarray(
            erfa.trxp(to_fixed, igrf(erfa.rxp(to_fixed, self.path(t)[:, :3]), self._start, _FIELD_DEGREE))
        )


def _settle_field_unit(member: Member, draft: Draft) -> None:
    if member.kind == names.FIELD and not member.series.unit_is_known and not 0.97 < member.length < 1.03:
        unit = nearest_unit(_FIELD_UNITS, _USUAL_FIELD_NT / member.length)
        member.rescale(draft, _FIELD_UNITS[unit], _FIELD_UNITS, "from its size")


def _settle_length(member: Member, draft: Draft) -> None:
    """A field counts at full length, if both it and its reference have one."""
    assert member.references is not None
    ratios = np.linalg.norm(member.references, axis=1) / np.linalg.norm(member.values, axis=1).clip(1e-300)
    ratio, reference_length = (
        float(np.nanmedian(ratios)),
        float(np.nanmedian(np.linalg.norm(member.references, axis=1))),
    )
    if member.kind != names.FIELD or min(member.length, reference_length) < 1.03:
        draft.set(member.table, "direction", True)
    elif abs(math.log(ratio)) > math.log(_SAME_UNIT):
        decades = 10.0 ** round(math.log10(ratio))
        factor = decades if abs(math.log(ratio / decades)) < math.log(1.1) else figures(ratio, 4)
        member.rescale(draft, factor, {}, "so that it is as long as its reference")


def _likeness(member: Member, series: Series, first_ns: int) -> tuple[float, ...]:
    shared = np.isin(np.rint(member.t * NANOSECONDS).astype(np.int64) + first_ns, series.time_ns).mean()
    common = set(member.series.stem.split()) & set(series.stem.split())
    return (
        float(shared > 0.5 and series.kind in (member.kind, None, names.DIRECTION)),
        series.kind == member.kind,
        len(common),
    )


def take_columns(member: Member, candidates: list[Series], first_ns: int, draft: Draft) -> bool:
    """Give it the series that is its reference, if there is one at the same times."""
    best = max(candidates, key=lambda series: _likeness(member, series, first_ns), default=None)
    if best is None or not (like := _likeness(member, best, first_ns))[0] or not any(like[1:]):
        return False
    times = np.rint(member.t * NANOSECONDS).astype(np.int64) + first_ns
    rows = np.searchsorted(best.time_ns, times).clip(max=len(best.time_ns) - 1)
    member.references = np.where((best.time_ns[rows] == times)[:, None], best.values[rows], np.nan)
    if best.is_ambiguous or (member.series.is_ambiguous and best.files != member.series.files):
        draft.set(member.log, "reference_files", best.patterns if len(best.patterns) > 1 else best.patterns[0])
    draft.set(member.log, "reference_columns", best.columns)
    draft.say("found", f"the reference of {member.name}: {best.label}")
    length = float(np.median(best.lengths[best.lengths > 0]))
    if member.kind == names.FIELD and not best.unit_is_known and not 0.97 < length < 1.03:
        unit = nearest_unit(_FIELD_UNITS, _USUAL_FIELD_NT / length)
        draft.set(member.log, "reference_unit", unit, "from its size")
        member.references = member.references * _FIELD_UNITS[unit]
    _settle_field_unit(member, draft)
    _settle_length(member, draft)
    best.is_used = True
    return True


def take_model(member: Member, start: datetime | None, orbit: Orbit | None, draft: Draft) -> bool:
    if not (orbit and start and member.kind in (names.FIELD, names.SUN)):
        return False
    rows = slice(None, None, 1 + len(member.t) // _MOST_REFERENCES)
    member.references = np.full_like(member.values, np.nan)
    member.references[rows] = (
        orbit.field(member.t[rows]) if member.kind == names.FIELD else Sky(start).sun(member.t[rows])
    )
    draft.set(member.table, "reference", "field" if member.kind == names.FIELD else "sun", "the onboard model", "found")
    _settle_field_unit(member, draft)
    _settle_length(member, draft)
    return True


def take_level_axes(gravity: Member, fields: Sequence[Member], draft: Draft) -> None:
    """East, north and up. The sensors must be in the body's axes by now."""
    if not gravity.series.unit_is_known:
        units = {"m/s^2": 1.0, "g": GRAVITY}
        size = units[nearest_unit(units, GRAVITY / gravity.length)]
        near = abs(math.log(size * gravity.length / GRAVITY)) < math.log(_SAME_UNIT)
        gravity.rescale(draft, size if near else figures(GRAVITY / gravity.length, 4), units, "from its size")
    draft.set(
        gravity.table,
        "reference",
        [0, 0, figures(gravity.length if abs(gravity.length / GRAVITY - 1) < _SCALE_ERROR else GRAVITY, 4)],
        "at rest it reads upwards: the inertial axes are east, north and up",
        "found",
    )
    for member in fields:
        up = np.column_stack([np.interp(member.t, gravity.t, axis) for axis in gravity.values.T])
        weights, lengths = np.linalg.norm(up, axis=1), np.linalg.norm(member.values, axis=1)
        upset = np.abs(weights / gravity.length - 1) + np.abs(lengths / member.length - 1)
        calm = upset <= np.quantile(upset, 0.5)
        rise = float(np.median((up * member.values).sum(axis=1)[calm] / (weights * lengths)[calm].clip(1e-300)))
        dip = (
            f"north, and {-math.degrees(math.asin(rise)):.1f} deg down, as measured; add the declination for true north"
        )
        if member.bias is not None:
            draft.set(member.table, "bias", figures(member.bias, 4), "only so is the field's length steady", "found")
        draft.set(member.table, "direction", True)
        draft.set(member.table, "reference", figures([0, math.sqrt(1 - rise**2), rise], 4), dip, "found")
