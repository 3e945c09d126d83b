"""A sensor log as a source of frames."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from ground.data.errors import InputError, counted
from ground.data.readings import Segment, frame_batches, frames_in_pieces
from ground.logs.reader import SensorLog
from ground.scenario import Scenario
from ground.scenario.schema import MAX_FRAMES


class LogSource:
    """Frames run from the epoch to the last reading, but a gap over `flight.max_gap` takes one tick."""

    def __init__(self, log: SensorLog, scenario: Scenario) -> None:
        self._log, self.channels = log, log.channels
        self._batch = scenario.link.batch
        self._period_ns = period_ns = scenario.flight.period_ns
        edges, latest = [0], 0
        for pieces in frames_in_pieces(list(log.channels.values()), period_ns):
            busy = np.sort(np.concatenate([[latest], *pieces]), kind="stable")
            gaps = np.flatnonzero(np.diff(busy) * period_ns > scenario.flight.max_gap_ns)
            edges, latest = edges + np.column_stack([busy[gaps], busy[gaps + 1]]).ravel().tolist(), int(busy[-1])
        self._spans = list(zip(edges[::2], [*edges[1::2], latest], strict=True))
        if self._spans[0] == (0, 0) and min(channel.time_ns[0] for channel in log.channels.values()) > 0:
            del self._spans[0]
        self.frame_count = sum(last - first + 1 for first, last in self._spans)
        if self.frame_count > MAX_FRAMES:
            raise InputError(
                f"the logs span {self.frame_count:,} frames, and the limit is {MAX_FRAMES:,}: "
                "lengthen flight.period or shorten flight.max_gap"
            )

    def segments(self) -> Iterator[Segment]:
        for first, last in self._spans:
            for frames in frame_batches(first, last, self._batch):
                after_ns, until_ns = (frames[0] - 1) * self._period_ns, frames[-1] * self._period_ns
                channels = {name: channel.between(after_ns, until_ns) for name, channel in self._log.channels.items()}
                yield Segment(frames, channels, faulted=self._log.faulted)

    def findings(self) -> dict[str, Any]:
        gaps = [(after[0] - before[1], before[1]) for before, after in itertools.pairwise(self._spans)]
        notes = list(self._log.findings.get("notes", ()))
        if gaps:
            longest, start = (frames * self._period_ns / NANOSECONDS for frames in max(gaps))
            notes.append(
                f"{counted(len(gaps), 'gap')} over flight.max_gap, with a restart after each; "
                f"the longest is {longest:,.0f} s, from t = {start:,.0f} s"
            )
        return {**self._log.findings, "gaps": len(gaps), "notes": notes}
