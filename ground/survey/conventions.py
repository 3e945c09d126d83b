"""Settle a gyro's unit, and a quaternion's order, sense and frame, by trying them against the other sensors."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from flightsw.devices import Gyro
from flightsw.records import Array
from ground.logs.columns import scalar_part
from ground.logs.frames import orbit_axes
from ground.survey import names
from ground.survey.draft import Draft, figures
from ground.survey.members import Member
from ground.survey.references import Orbit, nearest_unit
from ground.survey.turns import AXES, Comparison, Match, Track

# In rad/s. The field turns at up to a quarter of this along a low orbit, which would pass for the body's turning.
_CLEAR_OF_THE_FIELD: Final = 0.008
_SAME_UNIT, AGREES = 1.3, math.radians(12)
_MOST_INSTANTS = 400
_RATE_UNITS = {unit: Gyro.units[unit] for unit in ("rad/s", "deg/s", "mrad/s", "mdeg/s", "deg/h", "rpm", "urad/s")}
BY_TURNS = "so the gyro's turns are those that the other sensors saw"


@dataclass(frozen=True)
class Convention:
    scalar_first: bool
    inverse: bool
    frame: str = "inertial"

    def track(self, member: Member, orbit: Orbit | None = None) -> Track:
        q = np.roll(member.values, -1, axis=1) if self.scalar_first else member.values
        track = Track.of(member.t, q * (-1, -1, -1, 1) if self.inverse else q)
        if self.frame == "inertial" or not orbit:
            return track
        return Track(track.t, (_orbit_frame(orbit, track.t) * Rotation.from_quat(track.values)).as_quat())


def _orbit_frame(orbit: Orbit, t: Array) -> Rotation:
    states = orbit.path(t)
    return Rotation.from_matrix(orbit_axes("lvlh", states[:, :3], states[:, 3:]))


def _order_is_named(member: Member) -> bool:
    return scalar_part(member.series.columns) is not None and not names.words(member.series.columns[3]).endswith("4")


def conventions_of(member: Member, frames: Sequence[str] = ("inertial",)) -> list[Convention]:
    """The likeliest first: q0 is usually the scalar."""
    usual = "0" in names.words(member.series.columns[0]).split()
    orders = [False] if _order_is_named(member) else [usual, not usual]
    return [Convention(order, inverse, frame) for frame in frames for order in orders for inverse in (False, True)]


def match_of(
    rates: Track, member: Member, track: Track, on_ground: bool, scale: float | None, hand: float | None
) -> Match | None:
    if len(track.t) < 3 or len(rates.t) < 3 or not (comparison := Comparison(rates, track)).is_possible:
        return None
    if member.kind == names.FIELD and not on_ground and comparison.rate < _CLEAR_OF_THE_FIELD:
        return None
    return comparison.best(scale, hand)


def best_match(gyro: Member, others: Sequence[Member], on_ground: bool) -> Match | None:
    """With any of the other sensors, at any scale."""
    rates, matches = gyro.track, []
    for member in others:
        tracks = (
            [c.track(member) for c in conventions_of(member)[:2]] if member.kind == names.ATTITUDE else [member.track]
        )
        matches += [match_of(rates, member, track, on_ground, None, None) for track in tracks]
    found = [match for match in matches if match and match.explains]
    # About one axis, an inverse quaternion turns as a reversed gyro does. The gyro is then believed.
    return min(
        found, key=lambda match: (match.left + 0.01) * (1.5 if np.linalg.det(match.matrix) < 0 else 1), default=None
    )


def settle_rate_unit(gyro: Member, match: Match | None, draft: Draft) -> None:
    known = gyro.series.unit_is_known
    if match is None:
        if not known:
            unit = "deg/s" if np.quantile(np.abs(gyro.values), 0.99) > 40 else "rad/s"
            gyro.rescale(draft, Gyro.units[unit], Gyro.units, "no other sensor turns with it", guess=True)
            draft.ask(f"check the unit of {gyro.name}, in {gyro.log}.unit")
        return
    sizes = {"": 1.0, "deg": Gyro.units["deg/s"], "rad": 1 / Gyro.units["deg/s"]} if known else _RATE_UNITS
    size = sizes[nearest_unit(sizes, match.scale)]
    if abs(math.log(size / match.scale)) > math.log(_SAME_UNIT):
        if known and match.left > 0.2:
            return
        size = figures(match.scale, 4)
    gyro.rescale(draft, size, Gyro.units, BY_TURNS)


def attitudes_at(track: Track, t: Array, most: int = _MOST_INSTANTS) -> tuple[Array, Rotation]:
    """Those of these times that the attitudes cover, as rows, and the attitudes then."""
    rows = np.flatnonzero(track.covered(t, t))
    rows = rows[:: 1 + len(rows) // most]
    return rows, Slerp(track.t, Rotation.from_quat(track.values))(t[rows]) if len(rows) else Rotation.identity(1)


def relative_mount(first: Track, second: Track) -> tuple[Rotation, float]:
    """The second's mount on the first, and how far it typically strays from that."""
    rows, attitudes = attitudes_at(first, second.t)
    if len(rows) < 3:
        return Rotation.identity(), math.inf
    mounts = attitudes.inv() * Rotation.from_quat(second.values[rows])
    strays = (mounts.mean().inv() * mounts).magnitude()
    mount = mounts[strays <= 3 * np.quantile(strays, 0.7)].mean()
    return mount, float(np.median((mount.inv() * mounts).magnitude()))


def sighted_axes(attitude: Track, member: Member) -> tuple[Array, float]:
    """The orthogonal matrix from a vector sensor's axes to the attitude's, and the angle that it leaves."""
    assert member.references is not None
    known = np.flatnonzero(np.isfinite(member.references).all(axis=1) & member.values.any(axis=1))
    rows, attitudes = attitudes_at(attitude, member.t[known])
    if len(rows) < 3:
        return np.eye(3), math.inf
    expected, seen = (
        v / np.linalg.norm(v, axis=1, keepdims=True).clip(1e-300)
        for v in (attitudes.apply(member.references[known[rows]], inverse=True), member.values[known[rows]])
    )
    left, _, right = np.linalg.svd(expected.T @ seen)
    tried = [*AXES, left @ right]
    misses = np.array([np.median(np.linalg.norm(expected - seen @ matrix.T, axis=1)) for matrix in tried])
    close = np.flatnonzero(misses <= 2 * misses.min() + 0.01)
    best = max(close, key=lambda i: (i < len(AXES), np.trace(tried[i])))
    return tried[best], float(misses[best])


def choose_convention(
    member: Member,
    others: Sequence[Member],
    against_gyro: Callable[[Track], Match | None],
    orbit: Orbit | None,
    draft: Draft,
) -> Match | None:
    """By the gyro, the `others` and the orbit. Returns how the gyro's turns then match."""
    trackers = [other for other in others if other.kind == names.ATTITUDE]
    referenced = [other for other in others if other.references is not None]
    named = bool(re.search(r"lvlh|orb|\borc\b|vvlh", member.series.stem))
    frames = ["lvlh"] if named and orbit else ["inertial", "lvlh"][: 1 + bool(orbit and referenced)]
    if named and not orbit:
        draft.ask(f'{member.name} may be relative to the orbit: if so give --tle, for {member.log}.frame = "lvlh"')
    tried = conventions_of(member, frames)
    tracks = [convention.track(member, orbit) for convention in tried]
    matches = [against_gyro(track) for track in tracks]
    # Each test is a misfit for every convention. It counts if the best passes it.
    tests = [([match.left if match else math.inf for match in matches], 0.5, 0.01)]
    tests += [([sighted_axes(track, other)[1] for track in tracks], AGREES, 0.01) for other in referenced]
    for other in trackers:
        strays = [min(relative_mount(track, c.track(other))[1] for c in conventions_of(other)) for track in tracks]
        tests.append((strays, AGREES, 1e-6))
    if orbit and not named:
        t = tracks[0].t[:: 1 + len(tracks[0].t) // _MOST_INSTANTS]
        level = Track(t, _orbit_frame(orbit, t).as_quat())
        tests.append(
            (
                [
                    relative_mount(track, level)[1] if c.frame != "lvlh" else 9
                    for c, track in zip(tried, tracks, strict=True)
                ],
                0.02,
                0.02,
            )
        )
    passes = sum(
        (np.array(m) <= 1.5 * min(m) + slack for m, most, slack in tests if min(m) < most), np.zeros(len(tried))
    )
    tied = np.flatnonzero(passes == passes.max())
    plain = [i for i in tied if (match := matches[i]) and match.explains and np.allclose(match.matrix, np.eye(3))]
    best, sure = (plain or tied)[0], len(plain or tied) == 1
    apply_convention(member, draft, tried[best], tracks[best], sure, {tried[i].inverse for i in plain or tied})
    return matches[best]


def apply_convention(
    member: Member, draft: Draft, convention: Convention, track: Track, sure: bool, senses: set[bool]
) -> None:
    why = "only so does it agree with the others"
    if not _order_is_named(member):
        draft.set(
            member.log,
            "scalar_first",
            convention.scalar_first,
            why if sure else "from the names",
            "found" if sure else "guessed",
        )
    if len(senses) > 1:
        draft.set(
            member.log, "inverse", convention.inverse, "it carries the sensor's vectors into inertial axes", "guessed"
        )
    elif convention.inverse:
        draft.set(member.log, "inverse", True, why, "found")
    if convention.frame != "inertial":
        draft.set(member.log, "frame", convention.frame, why if sure else "from its name", "found")
    if not sure:
        draft.ask(f"nothing settles the convention of {member.name}: check the guesses under [{member.log}]")
    member.t, member.values = track.t, track.values
