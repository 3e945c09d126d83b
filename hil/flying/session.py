"""One run: frames from a source, through a link, to whatever observes them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.protocol.packets import DONE
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames, Observer
from ground.data.readings import Channel, Segment
from ground.data.tables import Table, empty_table, join, length, select
from ground.scenario import Scenario
from ground.telemetry.estimates import EstimateReader
from ground.telemetry.framer import Framer
from ground.telemetry.packets import decode, split_packets
from ground.telemetry.uplinks import is_needed, uplinks_for
from hil.flying.interrupts import uninterrupted
from hil.link.interface import Link

# A queue that is still not empty after this many idle frames has lost the task that empties it.
_MOST_IDLE_FRAMES = 20_000


class Session:
    """Frames up to `resumed_after` are made but not sent: the flight computer has run them before."""

    def __init__(self, scenario: Scenario, observers: Sequence[Observer], resumed_after: int = -1) -> None:
        self._scenario = scenario
        self._framer = Framer(scenario.load)
        self._reader = EstimateReader(scenario.load)
        self._planners = uplinks_for(scenario)
        self._observers = [*observers, *(uplink for uplink in self._planners if isinstance(uplink, Observer))]
        self._latest = empty_table()
        self._next_frame = 0
        self._onboard = 0
        self._resumed_after, self._resumed_ns = resumed_after, resumed_after * scenario.flight.period_ns
        self._skipped = 0
        self._unseen: list[Segment] = []
        self._link: Link
        # Compile now, and not while a flight computer waits.
        self._framer.pack(np.zeros(0))
        self._reader.compile()
        split_packets(b"", {})

    def findings(self) -> list[dict[str, Any]]:
        """Entries for the summary, from the session and from the ground's services."""
        notes = []
        if deferred := self._framer.deferred:
            notes.append(
                f"{deferred:,} readings found their frame full and went in a later one: "
                "shorten flight.period, or raise flight.readings_per_frame"
            )
        if self._resumed_after >= 0:
            resumed = self._resumed_ns / NANOSECONDS
            notes.append(f"resumed at {resumed:,g} s; the {self._skipped:,} readings up to then were not sent")
        served = [uplink.findings() for uplink in self._planners if hasattr(uplink, "findings")]
        return [{"deferred_packets": deferred, "notes": notes}, *served]

    def fly(self, link: Link, segments: Iterable[Segment]) -> None:
        """Run every segment, and then idle frames until queued work is done."""
        self._link = link
        for segment in segments:
            if segment.frames[0] > self._next_frame:
                self._drain(int(segment.frames[0]))
            self._fly_segment(segment)
        self._drain(self._next_frame + _MOST_IDLE_FRAMES + self._framer.waiting)

    def _drain(self, before_frame: int) -> None:
        stalled = 0
        self._link.settle(self._take)
        while (self._onboard or self._framer.waiting) and self._next_frame < before_frame:
            before = self._onboard, self._framer.waiting
            count = min(max(self._framer.waiting // self._scenario.flight.readings_per_frame, 1, stalled), 1024)
            self._fly_segment(Segment(np.arange(self._next_frame, min(self._next_frame + count, before_frame)), {}))
            self._link.settle(self._take)
            stalled = stalled + 1 if (self._onboard, self._framer.waiting) == before else 0

    def _uplinks(self, frames: Array, channels: Mapping[str, Channel] | None = None) -> list[Array]:
        """What the ground's own services have to send in these frames."""
        ticks_ns = frames * self._scenario.flight.period_ns
        uplinks = [uplink for uplink in self._planners if channels is None or is_needed(uplink, channels)]
        planned = [rows for uplink in uplinks for rows in uplink.packets(ticks_ns, self._latest)]
        # A log that starts after the checkpoint must not bring earlier commands round again.
        return [rows[rows["time_ns"] > self._resumed_ns] for rows in planned] if self._resumed_after >= 0 else planned

    def sealed_uplinks(self, frames: Array) -> list[tuple[int, bytes]]:
        """The same with their times, as finished packets, for a loop that builds its own frames."""
        self._framer.add(self._uplinks(frames))
        return self._framer.take_sealed()

    def _fly_segment(self, segment: Segment) -> None:
        uplinks = self._uplinks(segment.frames, segment.channels)
        self._framer.add(uplinks)
        self._framer.add_readings(segment.channels)
        frames = self._framer.pack(segment.frames).after(self._resumed_after)
        self._next_frame = max(self._next_frame, int(segment.frames[-1]) + 1)
        if self._resumed_after >= 0:
            later = {name: channel[channel.sent_ns > self._resumed_ns] for name, channel in segment.channels.items()}
            self._skipped += sum(len(segment.channels[name]) - len(later[name]) for name in later)
            segment = dataclasses.replace(segment, channels=later)
        if len(frames):
            self._unseen.append(segment)
            self._link.fly(frames, self._take)

    def _take(self, traffic: bytes) -> None:
        """A segment's readings and truth go to the observers with the first traffic after it was sent."""
        segments, self._unseen = self._unseen, []
        names = dict.fromkeys(name for segment in segments for name in segment.channels)
        channels = {name: Channel.joined([s.channels[name] for s in segments if name in s.channels]) for name in names}
        self.deliver(traffic, channels, join(segment.truth for segment in segments))

    def deliver(self, traffic: bytes, channels: Mapping[str, Channel], truth: Table) -> None:
        """Decode whole frames and replies, and show them to the observers."""
        with uninterrupted():
            self._deliver(traffic, channels, truth)

    def _deliver(self, traffic: bytes, channels: Mapping[str, Channel], truth: Table) -> None:
        done = decode(DONE, traffic)
        self._next_frame, self._onboard = max(self._next_frame, done["frame"] + 1), done["waiting"]
        packets = split_packets(traffic, self._scenario.load.packets)
        estimated = self._reader.read(packets, truth)
        if length(estimated.estimates):
            # One row, because how the traffic is cut into pieces must not change what goes up.
            self._latest = select(estimated.estimates, slice(-1, None))
        batch = FlownFrames(traffic, packets, channels, estimated.estimates, estimated.truth, estimated.errors)
        for observer in self._observers:
            observer.add(batch)
