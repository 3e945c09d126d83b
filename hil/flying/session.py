"""One run: frames from a source, through a link, to whatever observes them."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.protocol.packets import DONE
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames, Observer
from ground.data.readings import Channel, Segment
from ground.data.tables import empty_table, join, length, select
from ground.scenario import Scenario
from ground.telemetry.estimates import EstimateReader
from ground.telemetry.packets import PacketsByName, decode
from ground.telemetry.uplinks import is_needed, uplinks_for
from hil.flying.frame_loop import FrameLoop
from hil.interrupts import uninterrupted
from hil.link.direct import DirectLink
from hil.link.interface import Link
from hil.link.window import WindowLink
from hil.recording.checkpoint import Checkpoint

# A queue that is still not empty after this many idle frames has lost the task that empties it.
_MOST_IDLE_FRAMES = 20_000


class Session:
    """Frames up to that of `start` are made but not sent: the flight computer has run them before."""

    def __init__(self, scenario: Scenario, observers: Sequence[Observer], start: Checkpoint) -> None:
        self._scenario = scenario
        self.loop = FrameLoop(scenario.load, self._deliver, self._show)
        self._framer = self.loop.framer
        self._reader = EstimateReader(scenario.load)
        self._planners = uplinks_for(scenario)
        self._observers = observers
        self._unshown: FlownFrames | None = None
        self._shows_late = False
        self._latest = empty_table()
        self._next_frame = 0
        self._onboard = 0
        self._resumed_after, self._resumed_ns = start.frame, start.frame * scenario.flight.period_ns
        self._saved = start.ground
        self._skipped = 0
        self._unseen: list[Segment] = []
        self._closed = False
        # Compile now, and not while a flight computer waits.
        PacketsByName(b"", {})

    def check_resumable(self, segments: Iterable[Segment]) -> None:
        for segment in segments:
            if segment.plant and self._resumed_after >= 0:
                self.loop.begin(segment)
                self.loop.restore(self._saved)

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

    def fly(self, link: Link, segments: Iterable[Segment], recorded: bool = False) -> None:
        """Run every segment; and then, unless a plant has stopped with them, idle frames until queued work is done."""
        # The observers can look at one batch while the flight computer works on the next. In this process that
        # takes a second core, which a campaign has no spare of, and which repays only the work of recording.
        self.loop.in_background = recorded and isinstance(link, DirectLink)
        self._shows_late = isinstance(link, WindowLink) and link.window > 1
        try:
            for segment in segments:
                if segment.frames[0] > self._next_frame:
                    self._drain(link, int(segment.frames[0]))
                self._fly_segment(link, segment)
            if self._closed:
                self.loop.await_replies(link)
            else:
                self._drain(link, self._next_frame + _MOST_IDLE_FRAMES + self._framer.waiting)
        finally:
            self._show()

    def _drain(self, link: Link, before_frame: int) -> None:
        stalled = 0
        self.loop.await_replies(link)
        while (self._onboard or self._framer.waiting) and self._next_frame < before_frame:
            before = self._onboard, self._framer.waiting
            count = min(max(self._framer.waiting // self._scenario.flight.readings_per_frame, 1, stalled), 1024)
            frames = np.arange(self._next_frame, min(self._next_frame + count, before_frame))
            self._fly_segment(link, Segment(frames, {}))
            self.loop.await_replies(link)
            stalled = stalled + 1 if (self._onboard, self._framer.waiting) == before else 0

    def _uplinks(self, segment: Segment) -> list[Array]:
        """What the ground's own services have to send in these frames."""
        ticks_ns = segment.frames * self._scenario.flight.period_ns
        uplinks = [uplink for uplink in self._planners if segment.plant or is_needed(uplink, segment.channels)]
        planned = [rows for uplink in uplinks for rows in uplink.packets(ticks_ns, self._latest)]
        # A log that starts after the checkpoint must not bring earlier commands round again.
        return [rows[rows["time_ns"] > self._resumed_ns] for rows in planned] if self._resumed_after >= 0 else planned

    def _fly_segment(self, link: Link, segment: Segment) -> None:
        stop, self._closed = int(segment.frames[-1]) + 1, segment.plant is not None
        self._framer.add(self._uplinks(segment), segment.channels)
        self._next_frame = max(self._next_frame, stop)
        self.loop.begin(segment)
        if self._resumed_after >= 0:
            self.loop.skip(min(self._resumed_after + 1, stop))
            if self._closed and segment.frames[0] <= self._resumed_after + 1:
                self.loop.restore(self._saved)
            later = {name: channel[channel.sent_ns > self._resumed_ns] for name, channel in segment.channels.items()}
            self._skipped += sum(len(segment.channels[name]) - len(later[name]) for name in later)
            segment = dataclasses.replace(segment, channels=later)
        if stop > self._resumed_after + 1:
            self._unseen.append(segment)
            self.loop.run(link)

    @uninterrupted()
    def _deliver(self, traffic: bytes) -> None:
        """Decode whole frames and replies, and show them to the observers.

        A segment's readings and truth go with the first traffic after it was sent, and a plant's as they are made.
        """
        self._show()
        segments, self._unseen = [self.loop.take_flown()] if self._closed else self._unseen, []
        names = dict.fromkeys(name for segment in segments for name in segment.channels)
        channels = {name: Channel.joined([s.channels[name] for s in segments if name in s.channels]) for name in names}
        done = decode(DONE, traffic)
        self._next_frame, self._onboard = max(self._next_frame, done["frame"] + 1), done["waiting"]
        packets = PacketsByName(traffic, self._scenario.load.packets)
        world = join(segment.truth for segment in segments)
        estimated = self._reader.read(packets, world)
        if length(estimated.estimates):
            # One row, because how the traffic is cut into pieces must not change what goes up.
            self._latest = select(estimated.estimates, slice(-1, None))
        batch = FlownFrames(traffic, packets, channels, estimated.estimates, estimated.truth, estimated.errors, world)
        for planner in self._planners:
            if isinstance(planner, Observer):
                planner.add(batch)
        self._unshown = batch
        if not (self._shows_late or self.loop.overlaps(len(packets["done"]))):
            self._show()

    def _show(self) -> None:
        if self._unshown is not None:
            with uninterrupted():
                batch, self._unshown = self._unshown, None
                for observer in self._observers:
                    observer.add(batch)
