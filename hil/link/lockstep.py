"""The flight computer's side of lockstep: run each whole frame once, and keep its reply."""

from typing import Any

import numpy as np

from flightsw.core.computer import FlightComputer, copy_bytes, internals, run_uplink
from flightsw.core.executive import read_clock
from flightsw.jit import entry, shape
from flightsw.protocol.packets import AGAIN, TICK
from flightsw.records import Array, Record, record
from ground.telemetry.packets import encode
from hil.link.durations import DURATIONS, add_duration, median_p99_worst, start_clock
from hil.link.messages import DAMAGED, LARGEST_MESSAGE, Scanner, scan_message
from hil.link.raw_socket import (
    AVAILABLE,
    POLL_INTERVAL,
    POLL_INTERVAL_NS,
    RAW_SOCKET,
    from_peer,
    socket_read,
    socket_write,
)

_TICK = TICK.apid

TALLY = record(
    last_frame="i8",
    frames="i8",
    repeated="i8",
    damaged="i8",
    frame_time=DURATIONS,
    reply_bytes="i8",
    reply=("u1", LARGEST_MESSAGE),
)
"""The host's own record of a session. None of it is in the arena."""


@entry
def _run(bus: Record, wiring: Record, probe: Record, tally: Record, frame: int, message: Array) -> None:
    tally.reply_bytes = run_uplink(bus, wiring, probe, message, 0, len(message))
    copy_bytes(tally.reply, 0, bus.downlink.content, 0, tally.reply_bytes)
    tally.last_frame = frame
    tally.frames += 1


@entry
def _run_one(bus: Array, wiring: Array, probe: Array, tally: Array, frame: int, message: Array) -> None:
    _run(bus[0], wiring[0], probe[0], tally[0], frame, message)
    add_duration(tally[0].frame_time, probe[0].total_ns, frame)


@entry
def _serve(buses: Array, wiring: Array, probes: Array, tallies: Array, sizes: Array, raws: Array) -> None:
    """Answer new frames for one poll interval, or until something else arrives."""
    bus, probe, tally, raw = buses[0], probes[0], tallies[0], raws[0]
    leave_ns = read_clock(probe) + POLL_INTERVAL_NS
    while socket_read(raw, True) > 0 and from_peer(raw):
        kind, end, frame = scan_message(raw.content[: raw.held], 0, raw.held, sizes)
        repeated = tally.frames > 0 and frame <= tally.last_frame
        if kind != _TICK or end != raw.held or end > shape(bus.uplink.content)[0] or repeated:
            return
        _run(bus, wiring[0], probe, tally, frame, raw.content[:end])
        socket_write(raw, tally.reply[: tally.reply_bytes])
        raw.held = 0
        add_duration(tally.frame_time, probe.total_ns, frame)
        if probe.stamp[0] * 1_000_000_000 + probe.stamp[1] > leave_ns or raw.unsent_bytes > 0:
            return


class Lockstep:
    """One of the server's two ways of keeping time; `RealTime` is the other."""

    period = 0.0

    def __init__(self, computer: FlightComputer, scanner: Scanner) -> None:
        self._scanner = scanner
        self._tally = np.zeros(1, TALLY)
        self.tally = self._tally[0]
        self._fixed = (*internals(computer), self._tally)
        self._capacity = len(self._fixed[0][0].uplink.content)
        start_clock(self._fixed[2][0])
        self._fixed[2][0].each_task = False
        if AVAILABLE:
            # Compile now, not while a peer waits. With no socket it returns at once.
            closed = np.zeros(1, RAW_SOCKET)
            closed["descriptor"] = -1
            self.loop(closed)

    def loop(self, raw: Array) -> None:
        _serve(*self._fixed, self._scanner.sizes, raw)

    def longest_wait(self) -> float:
        return POLL_INTERVAL

    def due(self) -> list[bytes]:
        return []

    def take(self, kind: int, frame: int, message: bytes) -> list[bytes]:
        """The answers to a message from the peer."""
        tally = self.tally
        if kind == DAMAGED or len(message) > self._capacity:
            tally.damaged += 1
            return [encode(AGAIN, frame=tally.last_frame)]
        if kind != _TICK:
            return []
        if tally.frames and frame <= tally.last_frame:
            tally.repeated += 1
        else:
            _run_one(*self._fixed, frame, np.frombuffer(bytearray(message), np.uint8))
        return [bytes(tally.reply[: tally.reply_bytes])] if frame == tally.last_frame else []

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
