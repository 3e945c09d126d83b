"""What the edits to an arc's plan say about its sensors, as findings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Final

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from flightsw.records import Array
from ground.analysis.screening.misfits import BURST, SIGNIFICANT
from ground.analysis.screening.signs import covered, runs
from ground.analysis.smoothing.arc import Source
from ground.analysis.smoothing.kalman.problem import GATED, LEFT_OUT
from ground.analysis.smoothing.kalman.repair import Repair
from ground.analysis.verdict import Finding
from ground.data.errors import counted
from ground.data.units import format_angle

_SUDDEN: Final = 60  # epochs, within which a step is over
_WITNESSED: Final = 50  # epochs to each side of a step
_SAME_SIZE: Final = 0.4
_NEAR: Final = 5  # epochs between two spans that make one finding
_MANY_GATED: Final = 0.1
_LOST_SIGMA: Final = 0.3  # rad
_NOISY_GYRO: Final = 4.0
# So many faults, over this share of an arc, are signs of one that lasts.
_MANY_FAULTS: Final = 5
_WIDESPREAD: Final = 0.3
_NEARLY_ALL: Final = 0.75


@dataclass(frozen=True)
class _Jump:
    """Between samples `first` and `stop` the finest device turned by `angle` more than the gyro."""

    first: int
    stop: int
    angle: float


class Blame:
    """`culprit` is the gyro's name, or None if the rate comes from the dynamics."""

    def __init__(self, repair: Repair, sources: Sequence[Source], culprit: str | None) -> None:
        self._repair, self._rates, self._culprit = repair, repair.rates, culprit
        self._names, self._labels = [source.name for source in sources], [source.label for source in sources]
        self._fit, self._arc, self._count = repair.fit, repair.fit.arc, len(repair.fit.track)

    def _spans(self, flags: Array, epochs: int = 0) -> Array:
        """Runs of flagged samples, joined where they are near, and then widened."""
        per_epoch = self._count / len(self._repair.edges)
        spans = runs(flags, round(_NEAR * per_epoch))
        return (
            runs(
                covered(
                    np.array([self._repair.widened(first, stop, epochs) for first, stop in spans], int), self._count
                )
            )
            if epochs
            else spans
        )

    def _episodes(self) -> Array:
        plan = self._fit.problem.plan
        return self._spans((plan["loose"] > 0) | (plan["restart"] > 0) | (plan["jolt"] > 0) & ~self._rates.spike)

    def _jumps(self) -> Iterator[_Jump]:
        """Steps in the attitude of which the gyro's own readings show no sign, and that no other device bears out."""
        repair, track, samples = self._repair, self._fit.track, self._arc.samples
        for first, stop in self._episodes().tolist() if self._culprit else ():
            stop, around = min(stop, self._count - 1), slice(*repair.widened(first, stop))
            sudden = np.diff(np.searchsorted(repair.edges, [first, stop]))[0] <= _SUDDEN
            if stop == first or not sudden or self._gyro_was_suspect(around):
                continue
            dt, attitudes = samples["dt"][first:stop, None], Rotation.from_quat(track[first : stop + 1, -4:])
            carried = attitudes[:-1] * Rotation.from_rotvec((samples["gyro"][first:stop] - track[first, :3]) * dt)
            angle = float(np.linalg.norm((attitudes[1:] * carried.inv()).as_rotvec().sum(axis=0)))
            drifted = np.linalg.norm(track[stop, :3] - track[first, :3]) * (dt.sum() + _NEAR * repair.period)
            if angle > 2 * drifted and not self._witnessed(first, stop, angle):
                yield _Jump(first, stop, angle)

    def _gyro_was_suspect(self, around: slice) -> bool:
        """Then, or at any time since the attitude was last sure. One vector can hide an error for long."""
        repair, sigmas = self._repair, self._fit.sigmas[: around.start, -3:].max(axis=1)
        rows = [repair.rows(device, 0, around.start) for device in repair.devices]
        latest = sorted(int(repair.sample[r[self._fit.used[r]]].max(initial=0)) for r in rows)
        # The finest device may have been left out for the gyro's fault, and a vector needs a second.
        own = rows[repair.finest][self._fit.used[rows[repair.finest]]]
        alone = self._arc.sensors["gives_attitude"][repair.finest]
        sure = int(repair.sample[own].max(initial=0)) if alone else latest[max(len(latest) - 2, 0)]
        since = slice(min(repair.widened(sure, sure + 1, _NEAR)[0], around.start), around.stop)
        signs = (self._rates.rough | self._rates.plan["unread"])[since].any()
        return bool(
            signs
            or (sigmas[since] > _LOST_SIGMA).any()
            or (self._fit.problem.plan["loose"][since.start : around.start] > 0).any()
        )

    def _others(self, first: int, stop: int) -> Array:
        rows = [self._repair.rows(d, first, stop) for d in self._repair.devices if d != self._repair.finest]
        return np.concatenate([np.zeros(0, int), *rows])

    def _witnessed(self, first: int, stop: int, angle: float) -> bool:
        earlier, later = self._repair.widened(first, stop, _WITNESSED)
        sides = self._others(earlier, first), self._others(stop, later)
        used, information = self._fit.used, self._repair.information
        return all(information[rows[used[rows]]].sum() * angle**2 > 4 * SIGNIFICANT for rows in sides)

    def leave_out_false_locks(self) -> bool:
        """Where the finest device jumped and came back, or other devices lost it, it was wrong. True if it ever was."""
        repair, problem, jumps = self._repair, self._fit.problem, list(self._jumps())
        marks, changed = [_Jump(0, 0, np.nan), *jumps, _Jump(self._count, self._count, np.nan)], False
        sound_before = True
        for before, after in pairwise(marks) if jumps else ():
            others = self._others(before.stop, after.first)
            contradicted = np.count_nonzero(~self._fit.used[others]) > len(others) / 2
            came_back = sound_before and abs(before.angle - after.angle) < _SAME_SIZE * after.angle
            sound_before = not (contradicted or came_back)
            if not sound_before:
                first, stop = repair.widened(before.first, after.stop)
                problem.fates[self._others(first, stop)] = GATED
                problem.fates[repair.rows(repair.finest, first, stop)] = LEFT_OUT
                for jump in (before, after):
                    for edit in ("loose", "jolt", "restart"):
                        problem.plan[edit][jump.first : jump.stop + 1] = 0
                changed = True
        return changed

    @property
    def hopeless(self) -> bool:
        """Most of the arc has no attitude without the readings that were left out."""
        lost = (self._fit.sigmas[:, -3:].max(axis=1) > _LOST_SIGMA) | self._fit.unsettled
        return bool(lost.mean() > _NEARLY_ALL and (self._fit.problem.fates == LEFT_OUT).mean() > _WIDESPREAD)

    def findings(self) -> list[Finding]:
        found = [*self._own_signs(), *self._disagreements()]
        whole = self._arc.seconds(0, self._count)
        faults = [finding for finding in found if finding.code in ("drift", "misfit")]
        doubted = sum(finding.end - finding.start for finding in faults)
        if doubted > (_WIDESPREAD if len(faults) >= _MANY_FAULTS else _NEARLY_ALL) * (whole[1] - whole[0]):
            worst = max(faults, key=lambda f: sum(g.end - g.start for g in faults if g.sensor == f.sensor)).sensor
            text = "the sensors disagree for much of the time, which suggests a wrong setting and no passing fault"
            found = [*self._own_signs(), Finding("misfit", *whole, text, worst)]
        return [*found, *self._whole_arc(whole)]

    def _own_signs(self) -> Iterator[Finding]:
        rates, gyro, seconds = self._rates, self._culprit, self._arc.seconds
        read = self._arc.samples["stop"] > self._arc.samples["first"]
        for first, stop in self._spans(rates.silent):
            start, end = seconds(first, stop)
            if read[first + 1 : stop].any() or end - start < 1.5 * self._repair.period:
                yield Finding("gap", start, end, f"{gyro} has a gap in its readings", gyro)
            else:
                yield Finding("gap", start, end, f"no sensor was read for {end - start:,.4g} s")
        for first, stop in self._spans(rates.frozen > 0):
            mask = np.bitwise_or.reduce(rates.frozen[first:stop])
            axes = " and ".join(axis for i, axis in enumerate("xyz") if mask >> i & 1)
            text = f"{gyro} repeated one value about {axes}, as if clipped or dead, and was not used there"
            yield Finding("stuck", *seconds(first, stop), text, gyro)
        for first, stop in self._spans(rates.spike):
            yield Finding("spike", *seconds(first, stop), f"{gyro} has a wild reading, which was bridged", gyro)

    def _disagreements(self) -> Iterator[Finding]:
        repair, seconds, fates = self._repair, self._arc.seconds, self._fit.problem.fates
        source, jumps = self._culprit or "Euler's equations", list(self._jumps())
        episodes = covered(self._episodes(), self._count)
        for jump in jumps:
            name, episodes[jump.first : jump.stop + 1] = self._names[repair.finest], False
            text = (
                f"{name} jumped by {format_angle(jump.angle)} against {source} near "
                f"{seconds(jump.first, 0)[0]:,.6g} s, and the data cannot tell on which side of that it is right"
            )
            yield Finding("jump", *seconds(0, self._count), text, name)
        for first, stop in self._spans(episodes, _NEAR):
            text = f"the other sensors turned otherwise than {source} said, and were followed"
            if sizes := [np.linalg.norm(step.size) for step in repair.bias_steps if first <= step.sample <= stop]:
                text = f"the bias of {source} stepped by {format_angle(float(max(sizes)))}/s"
            text = text if self._culprit else "the body turned otherwise than Euler's equations say"
            yield Finding("drift", *seconds(first, stop), text, self._culprit)
        for device in repair.devices:
            rows, name = repair.rows(device), self._names[device]
            bursts = runs(fates[rows] == LEFT_OUT)
            spans = repair.sample[rows[bursts[np.diff(bursts)[:, 0] >= BURST] - [0, 1]]] + [0, 1]
            for first, stop in self._spans(covered(spans, self._count), 1):
                left_out = int(np.count_nonzero(fates[repair.rows(device, first, stop)] == LEFT_OUT))
                lost_readings = counted(left_out, "reading")
                text = f"{self._labels[device]} disagreed with the rest, so the fit leaves out {lost_readings} of it"
                if self._culprit and episodes[slice(*repair.widened(stop, stop + 1))].any():
                    text += f"; it came back only by a jump, so the fault may be {source}'s"
                yield Finding("misfit", *seconds(first, stop), text, name)
        for suspect in repair.left:
            culprit = self._names[suspect.device] if suspect.kind == "misfit" else self._culprit
            span = seconds(*repair.widened(suspect.first, suspect.stop, self._count // 4))
            yield Finding("misfit", *span, "the sensors disagree, and no passing fault explains it", culprit)
        lost = self._fit.sigmas[:, -3:].max(axis=1) > _LOST_SIGMA
        for first, stop in self._spans(lost):
            yield Finding("unobserved", *seconds(first, stop), "the readings leave part of the attitude undetermined")
        for first, stop in self._spans(self._fit.unsettled & ~lost):
            yield Finding("unsettled", *seconds(first, stop), "the iterations did not converge")

    def _whole_arc(self, whole: tuple[float, float]) -> Iterator[Finding]:
        for device in self._repair.devices:
            name, fates = self._names[device], self._fit.problem.fates[self._repair.rows(device)]
            if factor := self._repair.scatter.get(device):
                text = f"{name} is over {np.sqrt(factor):.2g} times as noisy as stated, and was weighted for that"
                yield Finding("noise", *whole, text, name)
            if (gated := np.count_nonzero(fates == GATED)) > max(_MANY_GATED * len(fates), 2):
                yield Finding(
                    "misfit", *whole, f"the gate refused {gated / len(fates):.0%} of the readings of {name}", name
                )
        if np.median(self._fit.steps["square"][:, 0]) > _NOISY_GYRO * chdtri(3, 0.5):
            text = (
                f"the body turns further from what {self._culprit or 'the dynamics'} gives than the stated noise allows"
            )
            yield Finding("noise", *whole, text, self._culprit)
