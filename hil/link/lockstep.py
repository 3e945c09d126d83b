"""The flight computer's side of lockstep: run each whole frame once, and keep its reply."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flightsw.core.computer import FlightComputer, internals, run_uplink
from flightsw.core.executive import read_clock
from flightsw.jit import entry, shape
from flightsw.jit.wire import copy_bytes
from flightsw.protocol.codec import read_u16
from flightsw.protocol.definition import SEQUENCE_MASK
from flightsw.protocol.packets import AGAIN, TICK
from flightsw.records import Array, Record, record
from ground.telemetry.packets import encode
from hil.link.durations import DURATIONS, add_duration, median_p99_worst, start_clock
from hil.link.messages import DAMAGED, LARGEST_MESSAGE, Scanner, scan_message, trains
from hil.link.opening import ONE_FRAME, WIDEST_WINDOW, Window
from hil.link.raw_socket import (
    AVAILABLE,
    POLL_INTERVAL,
    POLL_INTERVAL_NS,
    RAW_SOCKET,
    from_peer,
    socket_read,
    socket_write,
)
from hil.link.tap import NO_TAP, tap_traffic

_TICK, _COUNT_BEFORE_END = TICK.apid, TICK.size - 2
# Replies wait for no more computing than this, so that slow frames are not taken for lost ones.
_LONGEST_HOLD_NS = POLL_INTERVAL_NS // 5

TALLY = record(
    last_frame="i8",
    frames="i8",
    repeated="i8",
    damaged="i8",
    frame_time=DURATIONS,
    last_count="i8",
    kept_frame=("i8", WIDEST_WINDOW),
    kept_bytes=("i8", WIDEST_WINDOW),
)
"""The host's own record of a session. None of it is in the arena. `kept_` describes the rows of stored replies."""


@entry
def _run(bus: Record, wiring: Record, probe: Record, tally: Record, kept: Array, frame: int, message: Array) -> int:
    """Returns the row of `kept` that has the reply."""
    row, size = tally.frames % len(kept), run_uplink(bus, wiring, probe, message, 0, len(message))
    copy_bytes(kept[row], 0, bus.downlink.content, 0, size)
    tally.kept_frame[row], tally.kept_bytes[row] = frame, size
    tally.last_frame = frame
    tally.frames += 1
    return int(row)


@entry
def _answer(fixed: tuple[Array, ...], train: Array, at: int, out: Array, bounds: Array) -> tuple[int, int]:
    """Answer the frames from `at` on, as far as there is room and time.

    Returns how many replies there are between `bounds`, and where to go on: -1 after a frame that must come again.
    """
    bus, wiring, probe, tally, kept, sizes = fixed[0][0], fixed[1][0], fixed[2][0], fixed[3][0], fixed[4], fixed[5]
    count = spent_ns = 0
    while at < len(train) and count + 1 < len(bounds) and bounds[count] <= LARGEST_MESSAGE:
        kind, end, frame = scan_message(train, at, len(train), sizes)
        if kind != _TICK or end - at > shape(bus.uplink.content)[0]:
            tally.damaged += 1
            return count, -1
        row, tick_count = -1, read_u16(train, end - _COUNT_BEFORE_END)
        if tally.frames > 0 and frame <= tally.last_frame:
            tally.repeated += 1
            for stored in range(min(len(kept), tally.frames)):
                row = stored if tally.kept_frame[stored] == frame else row
        elif tally.frames > 0 and len(kept) > 1 and (tick_count - tally.last_count) & SEQUENCE_MASK != 1:
            # Frame numbers may skip, so only the ticks' sequence counts can show that one was lost.
            return count, -1
        else:
            row, tally.last_count = _run(bus, wiring, probe, tally, kept, frame, train[at:end]), tick_count
            add_duration(tally.frame_time, probe.total_ns, frame)
            spent_ns += probe.total_ns
            tap_traffic(fixed[6], train[at:end], kept[row][: tally.kept_bytes[row]])
        at = end
        if row >= 0:
            copy_bytes(out, bounds[count], kept[row], 0, tally.kept_bytes[row])
            bounds[count + 1] = bounds[count] + tally.kept_bytes[row]
            count += 1
        if spent_ns > _LONGEST_HOLD_NS:
            break
    return count, at


@entry
def _serve(fixed: tuple[Array, ...], raws: Array) -> None:
    """Answer new frames, one at a time, for one poll interval or until something else arrives."""
    bus, wiring, probe, tally, kept, sizes = fixed[0][0], fixed[1][0], fixed[2][0], fixed[3][0], fixed[4], fixed[5]
    raw, leave_ns = raws[0], read_clock(probe) + POLL_INTERVAL_NS
    while socket_read(raw, True) > 0 and from_peer(raw):
        kind, end, frame = scan_message(raw.content[: raw.held], 0, raw.held, sizes)
        repeated = tally.frames > 0 and frame <= tally.last_frame
        if kind != _TICK or end != raw.held or end > shape(bus.uplink.content)[0] or repeated:
            return
        row = _run(bus, wiring, probe, tally, kept, frame, raw.content[:end])
        socket_write(raw, kept[row][: tally.kept_bytes[row]])
        raw.held = 0
        tap_traffic(fixed[6], raw.content[:end], kept[row][: tally.kept_bytes[row]])
        add_duration(tally.frame_time, probe.total_ns, frame)
        if probe.stamp[0] * 1_000_000_000 + probe.stamp[1] > leave_ns or raw.unsent_bytes > 0:
            return


class Lockstep:
    """One of the server's two ways of keeping time; `RealTime` is the other."""

    period = 0.0

    def __init__(
        self, computer: FlightComputer, scanner: Scanner, window: Window = ONE_FRAME, taps: Array = NO_TAP
    ) -> None:
        self._window, tallies = window, np.zeros(1, TALLY)
        self.tally = tallies[0]
        bus, _, probe = parts = internals(computer)
        kept = np.empty((window.frames, len(bus[0].downlink.content)), np.uint8)
        self._fixed = (*parts, tallies, kept, scanner.sizes, taps)
        self._out, self._bounds = np.empty(2 * LARGEST_MESSAGE, np.uint8), np.zeros(WIDEST_WINDOW + 1, np.int64)
        start_clock(probe[0])
        probe[0].each_task = False

    def compile(self, one_at_a_time: bool) -> None:
        """Now, not while a peer waits."""
        _answer(self._fixed, self._out[:0], 0, self._out, self._bounds)
        if AVAILABLE and one_at_a_time:
            # With no socket it returns at once.
            closed = np.zeros(1, RAW_SOCKET)
            closed["descriptor"] = -1
            self.loop(closed)

    def loop(self, raw: Array) -> None:
        _serve(self._fixed, raw)

    def longest_wait(self) -> float:
        return POLL_INTERVAL

    def due(self) -> list[bytes]:
        return []

    def take(self, kind: int, frame: int, message: bytes) -> Iterator[bytes]:
        """The answers to a message, or a train of frames, from the peer."""
        train, at = np.frombuffer(bytearray(message), np.uint8), -1 if kind == DAMAGED else 0
        self.tally.damaged += kind == DAMAGED
        while kind == _TICK and 0 <= at < len(train):
            count, at = _answer(self._fixed, train, at, self._out, self._bounds)
            yield from trains(self._out, self._bounds[: count + 1], min(self._window.size, LARGEST_MESSAGE))
        if at < 0:
            yield encode(AGAIN, frame=self.tally.last_frame)

    def signs_of_life(self) -> int:
        """Grows whenever the peer shows that it is alive."""
        return int(self.tally.frames + self.tally.repeated)

    def measurements(self) -> dict[str, Any]:
        return tally_fields(self.tally)


def tally_fields(tally: Record) -> dict[str, Any]:
    """For the farewell packet."""
    return {
        "frame_time": median_p99_worst(tally.frame_time),
        **{n: tally[n] for n in ("frames", "repeated", "damaged")},
    }
