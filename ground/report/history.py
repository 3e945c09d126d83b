"""All that the report plots, gathered while the run goes on, in memory that does not grow with it."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.protocol.codes import Event, Outcome
from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS
from ground.analysis.scoring import code_name
from ground.data.flown_frames import FlownFrames, Innovations
from ground.data.series import Series, greatest, means
from ground.data.tables import Table, length, stack


@dataclass(frozen=True)
class Trace:
    """Values over time, the sigma that the filter gave them, and any that it refused."""

    values: Series = field(default_factory=Series)
    sigma: Series = field(default_factory=lambda: Series(keep=greatest))
    refused: Series = field(default_factory=Series)


class History:
    """`states` hold errors where there is a truth, and otherwise estimates. `attitude` is the whole angle."""

    def __init__(self, sensors: list[str]) -> None:
        self._sensors = sensors
        self.states: defaultdict[str, Trace] = defaultdict(Trace)
        self.with_truth: set[str] = set()
        self.innovations: defaultdict[str, list[Trace]] = defaultdict(lambda: [Trace() for _ in range(3)])
        self.marks: defaultdict[str, Series] = defaultdict(Series)
        self.nees = Series(keep=means)
        """For each state."""
        self.first, self.last = np.inf, -np.inf

    def add(self, batch: FlownFrames) -> None:
        innovations, events = batch.packets["innovation"], batch.packets["event"]
        for times in (batch.packets["done"]["time_ns"], innovations["time_ns"], batch.estimates["time_ns"]):
            if len(times):
                self.first, self.last = (
                    min(self.first, times.min() / NANOSECONDS),
                    max(self.last, times.max() / NANOSECONDS),
                )
        # An upset can put any bits into the telemetry.
        with np.errstate(all="ignore"):
            if length(batch.estimates):
                self._add_states(batch)
            for position, name in enumerate(self._sensors):
                self._add_innovations(name, batch.innovations(position))
        for code in np.unique(events["code"]).tolist():
            self._mark(code_name(Event, code).replace("_", " "), events["time_ns"][events["code"] == code])

    def _add_states(self, batch: FlownFrames) -> None:
        times = batch.errors["time_ns"] / NANOSECONDS
        for name, column in batch.errors.items():
            if name not in ("time_ns", "nees", "nees_states"):
                if name not in self.with_truth:
                    self.with_truth.add(name)
                    self.states[name] = Trace(sigma=self.states[name].sigma)
                self.states[name].values.add(times, column)
        if "nees" in batch.errors:
            self.nees.add(times, batch.errors["nees"] / batch.errors["nees_states"])
        self.add_estimates(batch.estimates)

    def add_estimates(self, estimates: Table) -> None:
        times = estimates["time_ns"] / NANOSECONDS
        for name, column in estimates.items():
            if name.startswith("sigma_"):
                self.states[name.removeprefix("sigma_")].sigma.add(times, column)
            elif name != "time_ns" and name not in self.with_truth:
                self.states[name].values.add(times, column)
        sigmas = stack(estimates, [f"sigma_{axis}" for axis in ATTITUDE_ERRORS])
        self.states["attitude"].sigma.add(times, np.sqrt(np.einsum("ij,ij->i", sigmas, sigmas)))

    def _add_innovations(self, name: str, rows: Innovations) -> None:
        used, times = rows.outcome == Outcome.USED, rows.time_ns / NANOSECONDS
        self._mark(f"{name} rejected", rows.time_ns[~used])
        for axis, (values, variance) in enumerate(zip(rows.values, rows.variance, strict=True)):
            if (tested := (rows.freedom > 0) & (variance > 0)).any():
                trace = self.innovations[name][axis]
                for series, kept in ((trace.values, tested & used), (trace.refused, tested & ~used)):
                    series.add(times[kept], values[kept])
                trace.sigma.add(times[tested], np.sqrt(variance[tested]))

    def _mark(self, label: str, times_ns: Array) -> None:
        if len(times_ns):
            self.marks[label].add(times_ns / NANOSECONDS, np.zeros(len(times_ns)))
