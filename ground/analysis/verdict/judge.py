"""Gathers the evidence on a result, and gives the verdict."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.calibration import further_states
from ground.analysis.verdict.blame import Blame, FilterMemory, Memory, Reach
from ground.analysis.verdict.events import EventWatch
from ground.analysis.verdict.finding import Finding, covered, verdict_of
from ground.analysis.verdict.innovations import InnovationWatch, Residuals
from ground.analysis.verdict.leaps import with_leaps
from ground.analysis.verdict.orbit import orbit_findings
from ground.analysis.verdict.readings import ReadingWatch
from ground.analysis.verdict.residuals import reported
from ground.analysis.verdict.truth import TruthWatch
from ground.analysis.verdict.uncalibrated import CalibrationWatch, unstartable
from ground.data.flown_frames import FlownFrames
from ground.data.readings import Channel
from ground.data.tables import Table, length
from ground.scenario import Scenario

# A misfit over more of the time than this may come from a setting, whatever else went wrong.
_PERSISTENT: Final = 0.4
# And such findings over more than this may come from a calibration.
_MISFITS, _THROUGHOUT = ("misfit", "drift", "offset", "disturbed", "failed", "restart"), 0.85


def advice_findings(scenario: Scenario, channels: Mapping[str, Channel], calibrates: bool = False) -> list[Finding]:
    """A wrong setting puts the whole result in doubt."""
    from ground.analysis.crosscheck import advise

    advice = advise(scenario, channels, calibrates)
    return [Finding(a.code, -math.inf, math.inf, a.text, a.sensor, a.settings) for a in advice]


def _blank(scenario: Scenario, times: Array) -> float:
    steps = np.diff(times)
    return float(steps[steps > scenario.flight.max_gap].sum())


class Judge:
    """An observer of a run. With the whole `log` that it flies, the verdict has advice too."""

    def __init__(self, scenario: Scenario, log: Mapping[str, Channel] | None = None) -> None:
        self._scenario, self._log = scenario, log
        self.readings, self._events = ReadingWatch(scenario), EventWatch(scenario)
        self.innovations = {name: InnovationWatch() for name in scenario.sensors}
        self._truth, self._calibration = TruthWatch(scenario.score.start), CalibrationWatch(scenario)
        self._first, self._last, self._latest_tick = math.inf, -math.inf, 0.0
        self._blank, self._heard = 0.0, set[str]()

    def add(self, batch: FlownFrames) -> None:
        if length(batch.estimates):
            times = batch.estimates["time_ns"] / NANOSECONDS
            self._blank += _blank(self._scenario, times if self._last < 0 else np.append(self._last, times))
            self._first, self._last = min(self._first, float(times[0])), float(times[-1])
        for name, channel in batch.channels.items():
            if channel:
                self._heard.add(name)
                self._latest_tick = max(self._latest_tick, float(channel.sent_ns[-1]) / NANOSECONDS)
        # A fault or an upset can put any bits into readings and telemetry.
        with np.errstate(all="ignore"):
            self.readings.add(batch.channels)
            self._events.add(batch.packets)
            self._calibration.add(batch.channels)
            self._truth.add(batch.estimates, batch.errors)
            for position, (name, sensor) in enumerate(self._scenario.sensors.items()):
                own, watch = batch.innovations(position), self.innovations[name]
                if residuals := reported(sensor, own, batch.channels.get(name), batch.estimates, watch.count):
                    watch.add(residuals)
                    if np.ndim(residuals.length):
                        self._calibration.add_lengths(name, residuals.length)

    def verdict(self, failure: str | None = None) -> dict[str, Any]:
        """Once, at the end. A run that stopped early has a `failure`."""
        estimated = self._first <= self._last
        first, last = (self._first, self._last) if estimated else (0.0, self._latest_tick)
        with np.errstate(all="ignore"):
            findings = self.findings(first, last, persistent=not estimated)
            if self._log:
                findings = with_leaps(findings, self._scenario, self._log, FilterMemory([*self.innovations.values()]))
            findings += self._truth.findings(findings, last)
        for name, sensor in self._scenario.sensors.items() if self._log else ():
            if name not in (self._log or ()) and sensor.packet and not sensor.command_packet:
                findings.append(Finding("absent", first, first, f"the logs have no reading of {name}", name))
        findings += orbit_findings(self._scenario, self._log or {})
        if not estimated and (cleared := unstartable(self._scenario, self._heard)):
            text = "one vector cannot start a filter that calibrates: give the calibration as known"
            findings.append(Finding("calibration", first, last, text, None, cleared))
        if failure or not estimated:
            since = last if estimated else first
            findings.append(Finding("stopped", since, last, failure or "there is no estimate"))
        return verdict_of(findings, first, last, self._blank)

    def findings(
        self, first: float, last: float, memory: Memory | None = None, persistent: bool = False
    ) -> list[Finding]:
        """Those that need no truth."""
        for watch in self.innovations.values():
            watch.finish()
        faults, suspects = self.readings.finish(first, last)
        blame = Blame(self._scenario.sensors, self.innovations, memory or FilterMemory([*self.innovations.values()]))
        found = blame.findings(faults, suspects)
        episodes = [Finding("", episode.start, episode.end, "") for episode in blame.episodes]
        persistent |= covered(episodes, first, last) > _PERSISTENT
        if self._log and (persistent or blame.unexplained or any(w.suspicious for w in self.innovations.values())):
            calibrates = not (memory or persistent) and bool(further_states(self._scenario))
            advice = advice_findings(self._scenario, self._log, calibrates)
            # Noise matters only if the filter's innovations show it.
            if advice := [finding for finding in advice if blame.episodes or finding.code != "noise"]:
                return [*advice, *found]
            if persistent:
                blame.unexplained = [self._with_noise(finding, blame, first, last) for finding in blame.unexplained]
        # Logged wheels never heard this run's commands, so one that does not follow them is at no fault.
        onboard = [finding for finding in self._events.finish() if not (self._log and finding.code == "wheel")]
        found = blame.with_onboard([*found, *blame.unexplained], onboard)
        return found if memory else [*found, *self._uncalibrated(found, blame, first, last)]

    def _uncalibrated(self, found: Iterable[Finding], blame: Blame, first: float, last: float) -> list[Finding]:
        if covered([finding for finding in found if finding.code in _MISFITS], first, last) < _THROUGHOUT:
            return []
        settings = self._calibration.settings({name for episode in blame.episodes for name in episode.totals})
        text = (
            "the sensors disagree throughout, as they would if they were not calibrated: let the filter estimate that"
        )
        return [Finding("calibration", first, last, text, None, settings)] * bool(settings)

    def _with_noise(self, finding: Finding, blame: Blame, first: float, last: float) -> Finding:
        """Where no other sensor can measure a sensor's noise, its white innovations do."""
        name = str(finding.sensor)
        if finding.code != "noise" or covered([finding], first, last) < 1 - _PERSISTENT:
            return finding
        episode = max((e for e in blame.episodes if name in e.totals), key=lambda e: e.end - e.start)
        noise = np.multiply(getattr(self._scenario.sensors[name], "noise", 0.0), math.sqrt(episode.ratio(name)))
        rounded = np.vectorize(lambda value: float(f"{value:.3g}"))(noise).tolist()
        return replace(finding, start=first, end=last, settings={f"sensors.{name}.noise": rounded})


def judge_fit(
    scenario: Scenario,
    channels: Mapping[str, Channel],
    residuals: Mapping[str, Residuals],
    reach: float,
    findings: Iterable[Finding] = (),
    estimates: Table | None = None,
) -> dict[str, Any]:
    """The verdict on a fit to whole logs, in which a bad reading pulls on the `reach` seconds to each side."""
    times = (estimates or {}).get("time_ns", np.concatenate([c.time_ns for c in channels.values()])) / NANOSECONDS
    judge, first, last = Judge(scenario, channels), float(times.min()), float(times.max())
    with np.errstate(all="ignore"):
        judge.readings.add(channels)
        for name, rows in residuals.items():
            if len(rows.time_ns):
                judge.innovations[name].add(rows)
        found = [replace(f, start=f.start - reach) for f in judge.findings(first, last, Reach(reach))]
    return verdict_of(
        [*findings, *found, *orbit_findings(scenario, channels)], first, last, _blank(scenario, np.sort(times))
    )
