"""Bring every sensor into one set of body axes, by trying them against each other."""

import functools
import itertools
import math
import re

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.survey import names
from ground.survey.conventions import (
    AGREES,
    BY_TURNS,
    apply_convention,
    choose_convention,
    conventions_of,
    match_of,
    relative_mount,
    sighted_axes,
)
from ground.survey.draft import Draft
from ground.survey.members import Member
from ground.survey.references import Orbit
from ground.survey.turns import AXES, Match, Track


def _quaternion(turn: Rotation) -> list[float]:
    return [round(part, 9) + 0.0 for part in turn.as_quat(canonical=True).tolist()]


class Axes:
    """Brings every member into one set of body axes. Those that cannot be brought are commented out."""

    def __init__(self, members: list[Member], hand: float | None, orbit: Orbit | None, draft: Draft) -> None:
        self._members, self._hand, self._orbit, self._draft = members, hand, orbit, draft
        self._gyro = next((member for member in members if member.kind == names.GYRO), None)
        self._trackers = [member for member in members if member.kind == names.ATTITUDE]
        self._vectors = [member for member in members if member.kind not in (names.GYRO, names.ATTITUDE)]
        self._referenced = [member for member in self._vectors if member.references is not None]
        self._on_ground = any(member.kind == names.GRAVITY for member in members)
        self._matches: dict[str, Match] = {}

    def settle(self) -> None:
        for member in self._vectors:
            if (match := self._against_gyro(member, member.track)) and match.explains:
                self._matches[member.name] = match
        if self._trackers:
            first, *others = self._trackers
            against = functools.partial(self._against_gyro, first)
            match = choose_convention(first, others + self._vectors, against, self._orbit, self._draft)
            if match and match.explains:
                self._matches[first.name] = match
        to_body = self._turn_gyro()
        if self._trackers:
            self._mount_trackers(to_body)
        for member in self._vectors:
            self._turn_vector(member, to_body)
        if not self._trackers:
            self._check_angles()

    def _against_gyro(self, member: Member, track: Track) -> Match | None:
        return match_of(self._gyro.track, member, track, self._on_ground, 1.0, self._hand) if self._gyro else None

    def _drop(self, member: Member, need: str) -> None:
        self._members.remove(member)
        self._draft.withhold(member.name, need)

    def _turn_gyro(self) -> Array:
        """The body's axes are those that most sensors share. Returns the matrix from the gyro's to them."""
        if not (gyro := self._gyro):
            return np.eye(3)
        votes = np.zeros(len(AXES))
        votes[0 if self._hand != -1 else next(i for i, m in enumerate(AXES) if (m == -np.eye(3)).all())] = 0.01 + (
            self._hand != -1
        )
        for member in (*self._trackers, *self._vectors):
            if (match := self._matches.get(member.name)) and not match.is_fitted:
                # A satellite's own quaternion is its body's, but a tracker may look any way.
                own = member.kind == names.ATTITUDE and not re.search(r"\bst\b|\bstr\b|star|track", member.series.stem)
                votes[(match.matrix == AXES).all(axis=(1, 2))] += 1.1 if own else 1.0
        to_body: Array = AXES[np.argmax(votes)]
        if np.argmax(votes):
            gyro.rearrange(self._draft, to_body, BY_TURNS)
        if np.sort(votes)[-2] > votes.max() - 0.5:
            follow = "the other sensors'" if np.argmax(votes) else "the gyro's"
            self._draft.ask(f"the sensors' axes differ, and the body's are taken to be {follow}: check that they are")
        return to_body

    def _mount_trackers(self, to_body: Array) -> None:
        first, draft, mount = self._trackers[0], self._draft, Rotation.identity()
        if gyro := self._gyro:
            match = self._matches.get(first.name)
            turn = np.eye(3) if match is None else to_body @ match.matrix.T
            if match and not np.allclose(turn, np.eye(3)):
                if match.is_unique:
                    mount = Rotation.from_matrix(turn)
                    draft.set(first.table, "mount", _quaternion(mount), BY_TURNS, "found")
                else:
                    self._drop(
                        gyro,
                        f"give its mount in the axes of {first.name}. The body turns about too few axes to show it",
                    )
            elif match is None and self._turns(first):
                draft.ask(f"{gyro.name} and {first.name} do not turn alike in any axes: check their times and units")
        first.values = (Rotation.from_quat(first.values) * mount.inv()).as_quat()
        for member in self._trackers[1:]:
            fits = [
                (c, track, *relative_mount(first.track, track))
                for c in conventions_of(member)
                for track in [c.track(member)]
            ]
            convention, track, mount, strays = min(fits, key=lambda fit: fit[3])
            if strays > AGREES / 4:
                self._drop(member, f"give its mount and convention. It keeps no fixed angle to {first.name}")
                continue
            apply_convention(member, draft, convention, track, True, {convention.inverse})
            draft.set(member.table, "mount", _quaternion(mount), f"measured against {first.name}", "found")
            member.values = (Rotation.from_quat(member.values) * mount.inv()).as_quat()

    @staticmethod
    def _turns(member: Member) -> bool:
        rows = np.arange(len(member.t))
        return bool(
            np.quantile(np.linalg.norm(member.track.changes(0 * rows, rows)[: len(rows)], axis=1), 0.5) > AGREES
        )

    def _turn_vector(self, member: Member, to_body: Array) -> None:
        draft, why, guess = self._draft, BY_TURNS, False
        if self._trackers and member.references is not None:
            matrix, miss = sighted_axes(self._trackers[0].track, member)
            why = f"measured against {self._trackers[0].name}"
            if AGREES < miss < math.inf:
                return self._drop(
                    member,
                    f"check its reference and calibration. In no axes does it agree with {self._trackers[0].name}",
                )
        elif match := self._matches.get(member.name):
            # A vector and its opposite turn alike, so the one with fewer reversals is taken.
            matrix = to_body @ match.matrix.T
            matrix = -matrix if not match.is_fitted and (matrix < -0.5).sum() > 1 else matrix
            guess = not np.allclose(matrix, np.eye(3))
            if guess and not match.is_unique:
                draft.ask(f"check the axes of {member.name}: the body turns about too few to settle them")
            elif guess and (self._on_ground or self._referenced == [member]):
                draft.ask(f"check the sign of {member.name} as a whole, which its turns cannot show")
        else:
            return None
        if np.allclose(matrix, np.rint(matrix)):
            return member.rearrange(draft, np.rint(matrix), why, guess)
        if np.linalg.det(matrix) < 0:
            member.rearrange(draft, -np.eye(3), why)
        mount = Rotation.from_matrix(matrix * np.sign(np.linalg.det(matrix)))
        member.values = mount.apply(member.values)
        return draft.set(member.table, "mount", _quaternion(mount), why, "found")

    def _check_angles(self) -> None:
        """The angle between two readings is that between their references, unless one of them is reversed."""
        for first, second in itertools.combinations(self._referenced, 2):
            assert first.references is not None and second.references is not None
            ours, theirs = (np.flatnonzero(np.isfinite(r).all(axis=1)) for r in (first.references, second.references))
            theirs = theirs[first.track.covered(second.t[theirs], second.t[theirs]) & second.values[theirs].any(axis=1)]
            if len(theirs) < 3 or first not in self._members or second not in self._members:
                continue
            seen = _cosines(second.t[theirs], second.values[theirs], first.t, first.values)
            known = _cosines(second.t[theirs], second.references[theirs], first.t[ours], first.references[ours])
            same, opposite = (float(np.median(np.abs(np.arccos(sign * seen) - np.arccos(known)))) for sign in (1, -1))
            changed = [
                m
                for m in (second, first)
                if self._draft.get(m.log, "columns") != m.series.columns or np.ndim(self._draft.get(m.log, "scale"))
            ]
            if opposite < min(AGREES, same / 3):
                culprit = next(iter(changed), second if second.kind != names.FIELD else first)
                culprit.rearrange(
                    self._draft,
                    -np.eye(3),
                    f"so the angle from {first.name} to {second.name} is right",
                    len(changed) != 1,
                )
                if len(changed) != 1:
                    self._draft.ask(
                        f"one of {first.name} and {second.name} is reversed: check that it is {culprit.name}"
                    )
            elif same > AGREES:
                culprit, other = (second, first) if second.kind != names.FIELD else (first, second)
                self._drop(
                    culprit,
                    f"check its axes and reference. Its angle to {other.name} is {math.degrees(same):.0f} deg off",
                )


def _cosines(t: Array, vectors: Array, other_t: Array, others: Array) -> Array:
    others = np.column_stack([np.interp(t, other_t, axis) for axis in others.T])
    lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(others, axis=1)
    return np.asarray(((vectors * others).sum(axis=1) / lengths.clip(1e-300)).clip(-1, 1))
