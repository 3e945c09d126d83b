"""Running totals over a run, in flat memory, and the summary that they make."""

import functools
import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Photodiodes
from flightsw.protocol.codes import Event, Outcome, Reason
from ground.analysis.calibration import calibration_summary
from ground.analysis.task_failures import failure_notes
from ground.data.flown_frames import FlownFrames
from ground.data.moments import Moments
from ground.data.tables import Table, length
from ground.scenario import Scenario

MAX_LISTED_EVENTS = 1000


@functools.cache
def code_name(codes: type[Event | Reason | Outcome], value: int) -> str:
    """The lower-case name of a code; its number if an upset or a later version made it."""
    try:
        return codes(value).name.lower()
    except ValueError:
        return str(value)


class Score:
    """An observer that totals errors from `score.start` on, and everything else from the first frame."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._start_ns = round(scenario.score.start * NANOSECONDS)
        self._errors: defaultdict[str, Moments] = defaultdict(Moments)
        self._ratios: defaultdict[str, Moments] = defaultdict(Moments)
        self._early_ratios: defaultdict[str, Moments] = defaultdict(Moments)
        self._readings: dict[str, Counter[str]] = {name: Counter() for name in scenario.sensors}
        self._events: list[dict[str, Any]] = []
        self._event_counts: dict[str, int] = {}
        self._totals: Counter[str] = Counter()
        self._final: dict[str, float] = {}

    def add(self, batch: FlownFrames) -> None:
        done = batch.packets["done"]
        self._totals.update(
            frames=len(done), estimates=length(batch.estimates), rejected_packets=int(done["rejected"].sum())
        )
        if length(batch.estimates):
            self._final = _last_row(batch.estimates)
        scored = slice(np.searchsorted(batch.errors["time_ns"], self._start_ns), None)
        for name, column in batch.errors.items():
            if name != "time_ns":
                self._errors[name].add(column[scored])
        self._add_readings(batch)
        self._add_events(batch)

    def _add_readings(self, batch: FlownFrames) -> None:
        for position, (name, counts) in enumerate(self._readings.items()):
            counts["sent"] += len(batch.channels.get(name, ()))
            if len((own := batch.innovations(position)).time_ns):
                for outcome, count in enumerate(np.bincount(own.outcome).tolist()):
                    if count:
                        counts[code_name(Outcome, outcome)] += count
                tested, early = (own.outcome == Outcome.USED.value) & (own.freedom > 0), own.time_ns < self._start_ns
                self._early_ratios[name].add(own.ratio[tested & early])
                self._ratios[name].add(own.ratio[tested & ~early])

    def _add_events(self, batch: FlownFrames) -> None:
        tasks = dict(enumerate(self._scenario.load.tasks))
        for row in batch.packets["event"]:
            code = code_name(Event, int(row["code"]))
            self._event_counts[code] = max(self._event_counts.get(code, 0), int(row["occurrences"]))
            if len(self._events) < MAX_LISTED_EVENTS:
                self._events.append(
                    {
                        "t": int(row["time_ns"]) / NANOSECONDS,
                        "event": code,
                        "reason": code_name(Reason, int(row["reason"])),
                        "task": tasks.get(int(row["task"]), str(row["task"])),
                        "value": float(row["value"]),
                    }
                )
        for row in batch.packets["housekeeping"][-1:]:
            self._event_counts |= {code_name(Event, i): int(n) for i, n in enumerate(row["events"]) if n}

    def _sensor_summary(self, name: str) -> dict[str, Any]:
        counts = self._readings[name]
        outcomes = {outcome: count for outcome, count in counts.items() if outcome not in ("sent", "used")}
        summary: dict[str, Any] = {"sent": counts["sent"]}
        # Gyros and actuators drive the model and have no innovations, so they are neither used nor rejected.
        if outcomes or counts["used"]:
            summary |= {"used": counts["used"], "rejected": sum(outcomes.values()), "reasons": outcomes}
            if (unjudged := counts["sent"] - counts["used"] - summary["rejected"]) > 0:
                summary["unlit" if isinstance(self._scenario.sensors[name], Photodiodes) else "unjudged"] = unjudged
        # A log may end before scoring starts, and then the innovations are all there is to judge by.
        ratios = self._ratios[name] if self._ratios[name].count else self._early_ratios[name]
        if ratios.count:
            summary["innovation_ratio"] = ratios.mean
        return summary

    def summary(self) -> dict[str, Any]:
        errors = {name: moments for name, moments in self._errors.items() if moments.count}
        nees, states = errors.pop("nees", None), errors.pop("nees_states", None)
        summary: dict[str, Any] = {name: self._totals[name] for name in ("frames", "estimates", "rejected_packets")}
        summary |= {"final": self._final, "scored_from": self._scenario.score.start}
        summary["errors"] = {name: moments.error() for name, moments in errors.items()}
        if nees and states:
            summary["nees"] = {"mean": nees.mean, "final": nees.error()["final"], "states": round(states.mean)}
        summary |= calibration_summary(self._scenario, self._final)
        summary["sensors"] = {name: self._sensor_summary(name) for name in self._readings}
        summary["notes"] = failure_notes(self._events)
        return summary | {"event_counts": self._event_counts, "events": self._events}


def _last_row(table: Table) -> dict[str, float]:
    row = {name: value for name, column in table.items() if math.isfinite(value := float(column[-1]))}
    return {"t": row.pop("time_ns") / NANOSECONDS, **row}
