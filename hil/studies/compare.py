"""Fly each of a scenario's estimators, or each value of a setting, on the same data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.protocol.codes import Outcome
from ground.analysis.verdict import count_levels
from ground.data.errors import InputError, RunError
from ground.data.flown_frames import FlownFrames, Observer
from ground.data.moments import Moments
from ground.data.readings import Source
from ground.data.series import Series
from ground.data.tables import QUATERNION, Table, join, length, select
from ground.report.comparison import main_error, new_curves
from ground.scenario import Scenario, vary
from ground.telemetry.estimates import state_errors
from hil.flying.runner import Route, RunFailed, fly
from hil.studies.sweeps import Sweeps, combine, label

MOST_ROWS = 100

# A run that failed would be scored on its good part alone.
_SCORES = ("errors", "nees", "pointing")


@dataclass(frozen=True)
class Comparison:
    """`summary["estimators"]` has each run's own summary, by name, and `curves` what to plot of it."""

    summary: dict[str, Any]
    curves: dict[str, dict[str, Series]]

    @property
    def runs(self) -> dict[str, dict[str, Any]]:
        return dict(self.summary["estimators"])

    @property
    def failed(self) -> list[str]:
        return [name for name, run in self.runs.items() if run["status"] != "complete"]


class _Watcher:
    """Gathers one run's curves. With `differences`, it sets the estimates against `baseline`, or keeps them as one."""

    def __init__(self, scenario: Scenario, differences: bool, baseline: Table | None) -> None:
        self.curves, self.difference = new_curves(), Moments()
        self.kept: list[Table] = []
        self._differences, self._baseline = differences, baseline
        self._start_ns = round(scenario.score.start * NANOSECONDS)

    def add(self, batch: FlownFrames) -> None:
        errors, seen = batch.errors, batch.packets["innovation"]
        if (error := main_error(errors)) is not None:
            self.curves["error"].add(errors["time_ns"] / NANOSECONDS, error**2)
        if "nees" in errors:
            self.curves["nees"].add(errors["time_ns"] / NANOSECONDS, errors["nees"] / errors["nees_states"])
        if "angle" in batch.truth:
            self.curves["pointing"].add(batch.truth["time_ns"] / NANOSECONDS, batch.truth["angle"] ** 2)
        tested = seen[(seen["outcome"] == Outcome.USED) & (seen["freedom"] > 0)]
        self.curves["innovations"].add(tested["time_ns"] / NANOSECONDS, tested["ratio"])
        if self._differences and length(batch.estimates):
            wanted = ("time_ns", "angle", *QUATERNION)
            self._set_against_baseline({name: batch.estimates[name] for name in wanted if name in batch.estimates})

    def _set_against_baseline(self, estimates: Table) -> None:
        if self._baseline is None:
            self.kept.append(estimates)
            return
        times = self._baseline["time_ns"]
        rows = np.searchsorted(times, estimates["time_ns"]).clip(max=len(times) - 1)
        shared = times[rows] == estimates["time_ns"]
        if shared.any():
            differences = state_errors(select(estimates, shared), select(self._baseline, rows[shared]))
            if (difference := main_error(differences)) is not None:
                self.curves["difference"].add(differences["time_ns"] / NANOSECONDS, difference**2)
                self.difference.add(difference[differences["time_ns"] >= self._start_ns])


def variants(scenario: Scenario, sweeps: Sweeps) -> dict[str, dict[str, Any]]:
    """The settings of each row, by its name. With no sweeps they choose each estimator, the main one first."""
    if not sweeps:
        return {name: {"flight.estimator": name} for name in (scenario.flight.estimator, *scenario.estimators)}
    if (count := math.prod(len(values) for _, values in sweeps)) > MOST_ROWS:
        raise InputError(f"the comparison has {count:,} rows, and the limit is {MOST_ROWS}: use montecarlo")
    return {label(settings): settings for settings in combine(sweeps)}


def compare(
    scenario: Scenario,
    make_source: Callable[[Scenario], Source],
    simulated: bool,
    observers_of: Callable[[str, Scenario], Sequence[Observer]] = lambda name, scenario: (),
    sweeps: Sweeps = (),
    varied_by: Callable[[Scenario, dict[str, Any]], Scenario] = vary,
) -> Comparison:
    """A row that is refused or fails has a `status` and a `failure` that say so."""
    summary: dict[str, Any] = {"scenario": scenario.name, "seed": scenario.seed, "scored_from": scenario.score.start}
    summary |= {"swept": [key for key, _ in sweeps]} if sweeps else {}
    runs: dict[str, dict[str, Any]] = {}
    curves: dict[str, dict[str, Series]] = {}
    baseline: Table | None = None
    for name, settings in variants(scenario, sweeps).items():
        watcher = _Watcher(scenario, bool(sweeps) or not simulated, baseline)
        try:
            varied = varied_by(scenario, settings)
            runs[name] = fly(varied, make_source, Route(), [watcher, *observers_of(name, varied)])
        except RunFailed as failure:
            runs[name] = {key: value for key, value in failure.summary.items() if key not in _SCORES}
        except (InputError, RunError) as error:
            runs[name] = {"status": "refused" if isinstance(error, InputError) else "failed", "failure": str(error)}
        except KeyboardInterrupt:
            runs[name] = {"status": "interrupted", "failure": "interrupted"}
        runs[name].pop("events", None)
        curves[name] = watcher.curves
        if watcher.difference.count and runs[name]["status"] == "complete":
            runs[name]["difference"] = watcher.difference.error()
        elif not watcher.difference.count and len(watcher.curves["difference"].series()[0]):
            runs[name].setdefault("notes", []).append("no difference is scored: the log ends before score.start")
        if watcher.kept and runs[name]["status"] == "complete":
            baseline, summary["baseline"] = join(watcher.kept), name
        if runs[name]["status"] == "interrupted":
            break
    if all(run["status"] == "refused" for run in runs.values()):
        raise InputError(next(iter(runs.values()))["failure"])
    statuses = {run["status"] for run in runs.values()}
    status = "interrupted" if "interrupted" in statuses else "complete" if statuses == {"complete"} else "failed"
    verdicts = count_levels(run["verdict"]["level"] for run in runs.values() if run["status"] == "complete")
    return Comparison(summary | {"status": status, "verdicts": verdicts, "estimators": runs}, curves)
