"""From flagged innovations to findings: which sensor is at fault, since when, and until when it matters."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Final, Protocol

import numpy as np

from flightsw.devices import Gyro, Sensor, VectorSensor
from flightsw.records import Array
from ground.analysis.verdict.finding import Finding
from ground.analysis.verdict.innovations import InnovationWatch, excess
from ground.analysis.verdict.windows import (
    COUNT,
    END,
    FREEDOM,
    LAGGED,
    LENGTH,
    POWER,
    REFUSED,
    SQUARE,
    START,
    TOLERATED_RATIO,
)

# In states' worth of information. After the first, an error that no test can see has decayed; in the second, a slow
# one may have grown unseen.
_FORGOTTEN_AFTER, _UNSEEN_FOR = 10.0, 6.0
# A misfit that shows before this much has been there from the start.
_SETTLING: Final = 3.0
# An offset in one sensor is absorbed by this much of its information. What outlasts that is being renewed.
_ABSORBED_AFTER: Final = 15.0
_CLEAR_JUMP: Final = 6.0
_COMMON: Final = 10
# So many drifts in close succession are one fault that goes on.
_RECURRING: Final = 3
_WHITE: Final = 0.3
# Shares of all the information: a sensor that the others cannot check, and one that they may fail to.
_SOLE, _WEIGHTY = 0.8, 0.2


class Memory(Protocol):
    """How far a fault reaches in an estimate."""

    def after(self, time: float) -> float: ...

    def before(self, time: float, gain: float = _UNSEEN_FOR) -> float: ...


@dataclass(frozen=True)
class Reach:
    seconds: float

    def after(self, time: float) -> float:
        return time + self.seconds

    def before(self, time: float, gain: float = _UNSEEN_FOR) -> float:
        return time - self.seconds


class FilterMemory:
    """A filter forgets by taking in new readings, so its clock is the sum of their gains."""

    def __init__(self, watches: Sequence[InnovationWatch]) -> None:
        series = [watch.gains.series() for watch in watches if watch.total_gain]
        self._times = np.unique(np.concatenate([[0.0], *(times for times, _ in series)]))
        # Each gain counts from the next time on, so a silence adds nothing.
        steps = (np.append(0, gains)[np.searchsorted(times, self._times, "right")] for times, gains in series)
        self._gains = sum(steps, np.zeros(len(self._times)))

    def gain(self, time: float) -> float:
        return float(self._gains[min(int(np.searchsorted(self._times, time)), len(self._times) - 1)])

    def after(self, time: float) -> float:
        place = np.searchsorted(self._gains, self.gain(time) + _FORGOTTEN_AFTER)
        return float(self._times[place]) if place < len(self._times) else math.inf

    def before(self, time: float, gain: float = _UNSEEN_FOR) -> float:
        earlier = self._gains[max(int(np.searchsorted(self._times, time)) - 1, 0)] - gain
        return min(float(self._times[max(int(np.searchsorted(self._gains, earlier)) - 1, 0)]), time)


@dataclass
class Episode:
    """Flagged spans that follow each other before the estimate has forgotten. `totals` are by sensor."""

    start: float
    end: float
    totals: dict[str, Array] = field(default_factory=dict)

    def ratio(self, name: str) -> float:
        return float(self.totals[name][SQUARE] / self.totals[name][FREEDOM])

    def is_white(self, name: str) -> bool:
        totals = self.totals[name]
        return bool(totals[LAGGED] < _WHITE * totals[POWER]) and self.ratio(name) > TOLERATED_RATIO

    def misfit(self, name: str) -> str:
        count, refused, ratio = self.totals[name][COUNT], self.totals[name][REFUSED], self.ratio(name)
        if refused > 0.2 * count:
            return f"{refused:,.0f} of {count:,.0f} readings of {name} were refused"
        if ratio > TOLERATED_RATIO:
            return f"the innovations of {name} are {math.sqrt(ratio):,.1f} times their expected size"
        return f"the innovations of {name} lie to one side"


def episodes(watches: Mapping[str, InnovationWatch], memory: Memory) -> list[Episode]:
    found: list[Episode] = []
    spans = [(name, row) for name, watch in watches.items() for row in watch.flagged.rows]
    for name, row in sorted(spans, key=lambda span: span[1][START]):
        if not found or row[START] > memory.after(found[-1].end):
            found.append(Episode(float(row[START]), float(row[END])))
        episode = found[-1]
        episode.end = max(episode.end, float(row[END]))
        totals = episode.totals.setdefault(name, np.append(row[:COUNT], np.zeros(len(row) - COUNT)))
        totals[END], totals[COUNT:] = row[END], totals[COUNT:] + row[COUNT:]
    return found


def _with_creeping(findings: Sequence[Finding]) -> list[Finding]:
    """A drift that keeps coming back may have grown unseen for as long again."""
    chains: list[list[Finding]] = []
    for finding in (f for f in findings if f.code in ("drift", "offset")):
        last = chains[-1][-1] if chains else None
        if last and finding.start - last.end < last.end - last.start:
            chains[-1].append(finding)
        else:
            chains.append([finding])
    kept = [f for f in findings if f.code not in ("drift", "offset")]
    for chain in chains:
        first, end = chain[0], max(f.end for f in chain)
        if len(chain) < _RECURRING:
            kept += chain
        else:
            seen = max(f.end if f.end < math.inf else f.start for f in chain)
            text = f"{first.text}. It came back {len(chain) - 1:,} times, so it may be older than it shows"
            kept.append(replace(first, start=2 * first.start - seen, end=end, text=text))
    return kept


class Blame:
    """`faults` and `suspects` come from the readings themselves."""

    def __init__(self, sensors: Mapping[str, Sensor], watches: Mapping[str, InnovationWatch], memory: Memory) -> None:
        self._sensors, self._watches, self._memory = sensors, watches, memory
        self._gyro = next((name for name, sensor in sensors.items() if isinstance(sensor, Gyro)), None)
        total = sum(watch.total_gain for watch in watches.values())
        self._shares = {name: watch.total_gain / total if total else 0.0 for name, watch in watches.items()}
        self._first_reading = min(watch.gains.series()[0].min(initial=math.inf) for watch in watches.values())
        self.episodes = episodes(watches, memory)
        self.unexplained: list[Finding] = []

    def findings(self, faults: Sequence[Finding], suspects: Sequence[Finding]) -> list[Finding]:
        """The faults, with the time that each takes to wear off. Episodes that none explains go to `unexplained`."""
        faults, closed = list(faults), -math.inf
        for episode in self.episodes:
            if cause := self._cause(episode, faults) or self._cause(episode, self._likely(episode, suspects)):
                faults = [fault for fault in faults if fault is not cause]
                faults.append(replace(cause, start=min(cause.start, episode.start), end=max(cause.end, episode.end)))
            if episode.end <= closed:
                continue
            finding, lasting = self._diagnosis(episode)
            if lasting and not (cause and self._accounts_for(cause, finding)):
                closed = self._offset_ends(str(finding.sensor), episode)
                text = f"{finding.text}. The estimate may have followed it, and nothing shows that it came back"
                finding = replace(finding, end=closed, text=text if closed == math.inf else finding.text)
            elif cause:
                continue
            self.unexplained.append(replace(finding, end=self._memory.after(finding.end)))
        self.unexplained = _with_creeping(self.unexplained)
        return [replace(fault, end=self._memory.after(fault.end)) for fault in faults]

    def _accounts_for(self, cause: Finding, offset: Finding) -> bool:
        """A silence throws off only an estimate that rests on a gyro."""
        if cause.code in ("gap", "silent"):
            return self._gyro is not None and cause.sensor in (None, self._gyro)
        return cause.sensor in (offset.sensor, self._gyro)

    def with_onboard(self, findings: Sequence[Finding], onboard: Sequence[Finding]) -> list[Finding]:
        """What the flight computer found widens a finding that tells of the same thing, or else stands by itself."""
        findings = list(findings)
        for new in sorted(onboard, key=lambda finding: finding.sensor is None):
            new = replace(new, end=self._memory.after(new.end))
            met = [k for k, old in enumerate(findings) if old.start <= new.end and new.start <= old.end]
            same = [k for k in met if findings[k].sensor == new.sensor]
            # On board the gyro is blamed when nothing else can be, and a restart may follow any fault.
            if new.code in ("restart", "failed", "fallback") and (
                alike := same or met * (new.sensor in (None, self._gyro))
            ):
                old = findings[alike[0]]
                findings[alike[0]] = replace(old, start=min(old.start, new.start), end=max(old.end, new.end))
            elif guesses := [k for k in met if findings[k].code in ("drift", "offset") and new.sensor]:
                old = findings[guesses[0]]
                findings[guesses[0]] = replace(new, start=min(old.start, new.start), end=max(old.end, new.end))
            else:
                findings.append(new)
        return findings

    def _cause(self, episode: Episode, candidates: Sequence[Finding]) -> Finding | None:
        """The first that begins no later than the episode's first flagged window, and has not worn off by then."""
        latest = episode.start + 8 * min((t[END] - t[START]) / t[COUNT] for t in episode.totals.values())
        near = [c for c in candidates if c.start <= latest and episode.start <= self._memory.after(c.end)]
        near = near or [c for c in candidates if c.sensor and episode.start <= c.start <= self._early(episode)]
        return min(near, key=lambda cause: cause.start, default=None)

    def _likely(self, episode: Episode, suspects: Sequence[Finding]) -> list[Finding]:
        """An oddity that is common, or in a sensor that the estimate agrees with, explains nothing."""
        near = [s for s in suspects if s.sensor in (self._gyro, *episode.totals)]
        during = Counter((s.code, s.sensor) for s in near if episode.start <= s.start <= episode.end)
        every = Counter((s.code, s.sensor) for s in near)
        return [s for s in near if every[s.code, s.sensor] - during[s.code, s.sensor] < _COMMON]

    def _early(self, episode: Episode) -> float:
        """A long window may begin well before its fault."""
        return episode.start + 0.3 * (episode.end - episode.start) * (self._memory.before(episode.start, _SETTLING) > 0)

    def _jumps(self, name: str, start: float, end: float) -> Array:
        jumps = self._watches[name].jumps
        return np.asarray(jumps[(jumps[:, 0] >= start) & (jumps[:, 0] <= end)])

    def _begins_with_jump(self, name: str, episode: Episode) -> bool:
        totals = episode.totals[name]
        soon = episode.start + 8 * (totals[END] - totals[START]) / totals[COUNT]
        jumps = self._jumps(name, episode.start, soon)
        return bool(len(jumps) and jumps[0, 2] and jumps[:, 1].max() > _CLEAR_JUMP)

    def _diagnosis(self, episode: Episode) -> tuple[Finding, bool]:
        """The finding, and whether the estimate may have taken on an offset that will not show again."""
        names = sorted(episode.totals, key=lambda name: -episode.totals[name][POWER])
        jumped = [name for name in names if self._begins_with_jump(name, episode)]
        slowly, totals = self._memory.before(episode.start), episode.totals
        at_once = self._memory.before(episode.start, _SETTLING) <= self._first_reading

        def finding(code: str, name: str, why: str, culprit: str | None, abrupt: bool = False) -> Finding:
            return Finding(code, episode.start if abrupt else slowly, episode.end, episode.misfit(name) + why, culprit)

        for name in names:
            if excess(totals[name][LENGTH] / TOLERATED_RATIO, totals[name][COUNT]) > 4 and not episode.is_white(name):
                why = ", and its length is not its reference's: something disturbs it"
                return finding("disturbed", name, why, name, name in jumped), False
        if episode.is_white(name := names[0]):
            return finding("noise", name, ", at random", name, name in jumped), False
        if len(jumped) == 1 or (jumped and not self._gyro):
            name = jumped[0]
            lasting = self._shares[name] > (_SOLE if self._checks_itself(name) else _WEIGHTY)
            return finding("jump", name, ", after it jumped", name, True), lasting
        if at_once:
            if self._memory.after(episode.end) < math.inf:
                return finding("settling", name, ": the estimate had not yet settled", None), False
            why = " from first to last: a mount, a time tag, a calibration or the model is wrong"
            return finding("misfit", name, why, name if len(names) == 1 else None), False
        sole = self._shares[name] > _SOLE and not self._checks_itself(name)
        if not self._gyro:
            why = ": it has an offset, or the model of the motion is wrong, and the data cannot tell which"
            return finding("offset", name, why, name), sole
        if len(names) > 1 and (jumped or not sole):
            why = f", and {names[1]} disagrees too: the likeliest cause is {self._gyro}, but one of them may be off"
            return finding("drift", name, why, self._gyro, bool(jumped)), False
        brief = self._gain_in(episode) < _ABSORBED_AFTER and totals[name][REFUSED] < 3
        if brief or self._shares[name] < _WEIGHTY:
            why = f": it has an offset, or {self._gyro} is wrong, and the data cannot tell which"
            return finding("offset", name, why, name), sole
        return finding("drift", name, f", and build up as they would if {self._gyro} were wrong", self._gyro), False

    def _checks_itself(self, name: str) -> bool:
        """An offset in a vector whose length is known goes on showing, whatever the estimate does."""
        sensor = self._sensors[name]
        return isinstance(sensor, VectorSensor) and not sensor.direction

    def _gain_in(self, episode: Episode) -> float:
        memory = self._memory
        return memory.gain(episode.end) - memory.gain(episode.start) if isinstance(memory, FilterMemory) else math.inf

    def _offset_ends(self, name: str, first: Episode) -> float:
        """The end of the episode by which the sensor has jumped back as far as it jumped away; else never."""
        offset, largest = np.zeros(3), 0.0
        for episode in self.episodes:
            if episode.start >= first.start:
                jumps = self._jumps(name, episode.start, episode.end + self._interval(name, episode))[:, 3:]
                offset, largest = offset + jumps.sum(axis=0), np.linalg.norm(jumps, axis=1).max(initial=largest)
                if np.linalg.norm(offset) < 0.4 * largest:
                    return episode.end
                if not largest:
                    break
        return math.inf

    def _interval(self, name: str, episode: Episode) -> float:
        """Time enough for the reading after the last flagged one."""
        totals = episode.totals.get(name)
        return 0.0 if totals is None else 2 * float(totals[END] - totals[START]) / max(float(totals[COUNT]) - 1, 1)
