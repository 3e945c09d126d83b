"""The times of a run of any length, in fixed memory, and their summary. Times in a summary are in seconds."""

import os
import platform
from pathlib import Path
from typing import Any, Final

import numpy as np

from flightsw.core.boot import budget_of
from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.jit import entry
from flightsw.records import Array, Record
from ground.data.flown_frames import FlownFrames
from hil.link.durations import DURATIONS, add_duration, bin_centres, quantile
from hil.studies.timing.stopwatch import Laps, Stopwatch

CAVEAT: Final = "These are times observed on this host, with warm caches. They are not a worst-case bound."
QUANTILES: Final = {"median": 0.5, "p99": 0.99, "p99.9": 0.999}
_MOST_COLUMNS: Final = 1000  # of the schedule; a longer major frame has several minor frames in each


@entry
def _count(durations: Array, ns: Array, frames: Array) -> None:
    for k in range(len(frames)):
        for row in range(len(durations)):
            if ns[k, row] >= 0:
                add_duration(durations[row], ns[k, row], frames[k])


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _spread(durations: Record, total_ns: float) -> dict[str, float]:
    middle = {name: quantile(durations, share) for name, share in QUANTILES.items()}
    ends = int(durations.least_ns) / NANOSECONDS, int(durations.worst_ns) / NANOSECONDS
    return {"minimum": ends[0], **middle, "worst": ends[1], "mean": total_ns / int(durations.count) / NANOSECONDS}


class _Totals:
    """Of one view of the times: all that were observed, or each frame's least."""

    def __init__(self, rows: int) -> None:
        self.durations = np.zeros(rows, DURATIONS)
        self.sums = np.zeros(rows)
        self.worst_frame = np.full(rows, -1)
        """The least times, row by row, of the frame that was worst in this view."""

    def add(self, ns: Array, frames: Array, least: Array) -> None:
        for repeat in ns:
            _count(self.durations, repeat, frames)
        self.sums += np.maximum(ns, 0).sum(axis=(0, 1))
        for k in np.flatnonzero(frames == self.durations[-1].worst_frame):
            self.worst_frame = least[k].copy()

    def spread(self, row: int) -> dict[str, float]:
        return _spread(self.durations[row], float(self.sums[row]))


class Profile:
    """An observer that times every frame `repeats` times."""

    def __init__(self, load: Load, repeats: int) -> None:
        self._load, self._repeats, self._stopwatch = load, repeats, Stopwatch(load, repeats)
        self._budgets = np.array([*(budget_of(load, name) for name in load.tasks), load.flight.period])
        rows, columns = len(self._budgets), min(load.flight.major_frame, _MOST_COLUMNS)
        self._observed, self._repeatable = _Totals(rows), _Totals(rows)
        self._overruns = np.zeros(rows, np.int64)
        self._visits, self._column_worst = np.zeros(columns, np.int64), np.zeros((2, columns), np.int64)
        self._column_sums = np.zeros((columns, rows))

    def add(self, batch: FlownFrames) -> None:
        self.add_laps(self._stopwatch.time(batch.traffic, batch.packets["done"]["frame"].astype(np.int64)))

    def add_laps(self, laps: Laps) -> None:
        least, major_frame = laps.ns.min(axis=0), self._load.flight.major_frame
        self._observed.add(laps.ns, laps.frames, least)
        self._repeatable.add(least[None], laps.frames, least)
        self._overruns += (laps.ns > self._budgets * NANOSECONDS).sum(axis=(0, 1))
        columns = laps.frames % major_frame * len(self._visits) // major_frame
        np.add.at(self._visits, columns, 1)
        np.add.at(self._column_sums, columns, np.maximum(least, 0))
        np.maximum.at(self._column_worst[0], columns, laps.ns[:, :, -1].max(axis=0))
        np.maximum.at(self._column_worst[1], columns, least[:, -1])

    def histograms(self) -> tuple[Array, dict[str, Array]]:
        """The bins' centres in seconds, and the observed counts of each task that ran and, under "", of the frame."""
        rows = zip((*self._load.tasks, ""), self._observed.durations, strict=True)
        return bin_centres(), {name: row.bins for name, row in rows if row.count}

    def _row(self, row: int) -> dict[str, Any]:
        summary: dict[str, Any] = {"runs": int(self._repeatable.durations[row].count)}
        summary |= {"budget": float(self._budgets[row]), "overruns": int(self._overruns[row])}
        if summary["runs"]:
            summary |= self._observed.spread(row) | {"worst_frame": int(self._observed.durations[row].worst_frame)}
            summary |= {"load": summary["worst"] / summary["budget"], "repeatable": self._repeatable.spread(row)}
        return summary

    def _by_task(self, ns: Array) -> dict[str, float]:
        return {name: time / NANOSECONDS for name, time in zip(self._load.tasks, ns.tolist(), strict=False) if time > 0}

    def _worst_frame(self, totals: _Totals) -> dict[str, Any]:
        frame, time_ns = int(totals.durations[-1].worst_frame), int(totals.durations[-1].worst_ns)
        return {
            "frame": frame,
            "t": frame * self._load.flight.period_ns / NANOSECONDS,
            "time": time_ns / NANOSECONDS,
            "repeatable": int(totals.worst_frame[-1]) / NANOSECONDS,
            "tasks": self._by_task(totals.worst_frame),
        }

    def _minor_frame(self, column: int) -> dict[str, Any]:
        means, flight = self._column_sums[column] / self._visits[column], self._load.flight
        worst, repeatable_worst = (self._column_worst[:, column] / NANOSECONDS).tolist()
        return {
            "minor_frame": -(-column * flight.major_frame // len(self._visits)),
            "worst": worst,
            "load": worst / flight.period,
            "repeatable": {"mean": float(means[-1]) / NANOSECONDS, "worst": repeatable_worst},
            "tasks": self._by_task(means),
        }

    def summary(self) -> dict[str, Any]:
        slots = self._load.slots
        return {
            "caveat": CAVEAT,
            "host": {"processor": _processor(), "bounds_check": os.environ.get("NUMBA_BOUNDSCHECK") == "1"},
            "repeats": self._repeats,
            "clock_cost": float(np.median(self._stopwatch.clock_costs or [0])) / NANOSECONDS,
            "reference_time": float(np.median(self._stopwatch.references or [0])) / NANOSECONDS,
            "major_frame": self._load.flight.major_frame,
            "tasks": {
                name: {"period": slots[name].schedule.period, "offset": slots[name].schedule.offset, **self._row(row)}
                for row, name in enumerate(self._load.tasks)
            },
            "frame": self._row(-1),
            "worst_frame": self._worst_frame(self._observed),
            "heaviest_frame": self._worst_frame(self._repeatable),
            "minor_frames": [self._minor_frame(column) for column in np.flatnonzero(self._visits).tolist()],
        }
