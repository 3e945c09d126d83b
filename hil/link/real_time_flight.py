"""The flight computer's side of real time: it owns the clock, and runs each frame with what has arrived.

A message from the ground is a delivery: its packets wait in a queue until the frame that its tick
names. At each deadline the deliveries that are due become one frame, under the flight computer's
own tick. That frame is sent back as it was consumed, and then its reply, so the ground can record both.
"""

import time
from typing import Any, Final

import numpy as np

from flightsw.core.boot import budget_of
from flightsw.core.bus import MAX_TASKS
from flightsw.core.computer import FlightComputer, internals, next_frame, run_uplink
from flightsw.core.executive import read_clock
from flightsw.core.load import Load
from flightsw.jit import entry, shape
from flightsw.jit.wire import copy_bytes, read_fields
from flightsw.protocol.codec import read_u16
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES, SEQUENCE_MASK
from flightsw.protocol.packets import RECALL, TICK
from flightsw.records import Array, Record, record
from ground.telemetry.framer import write_tick
from ground.telemetry.packets import decode
from hil.link.durations import DURATIONS, add_duration, median_p99_worst, start_clock
from hil.link.lockstep import tally_fields
from hil.link.messages import DAMAGED, INCOMPLETE, Scanner, scan_message
from hil.link.raw_socket import (
    AVAILABLE,
    POLL_INTERVAL,
    POLL_INTERVAL_NS,
    RAW_SOCKET,
    from_peer,
    sleep_until,
    socket_read,
    socket_write,
)
from hil.link.tap import NO_TAP, tap_traffic

QUEUE: Final = 1024
"""Deliveries that can wait. More are dropped and counted."""
HISTORY: Final = 4096
"""Past frames that the ground can recall."""
CATCH_UP: Final = 32
"""Late frames run back to back, but once they are this many periods behind, the schedule starts afresh."""
SHORTEST_PERIOD: Final = 20e-6

_HEAD_START_NS = 20_000_000
_MOST_READS = 64
_TICK, _TICK_BYTES = TICK.apid, TICK.size

PACE = record(
    **dict.fromkeys(("period_ns", "flight_period_ns", "spin_ns", "quota", "deadline_ns", "next_frame"), "i8"),
    **dict.fromkeys(("last_frame", "frames", "repeated", "damaged", "missed", "slips", "overruns", "dropped"), "i8"),
    late_ns="i8",
    queued="i8",
    taken="i8",
    deliveries=(record(length="i8", tick=TICK.layout), QUEUE),
    seen=("i8", QUEUE),
    past=(record(consumed="i8", replied="i8"), HISTORY),
    budget_ns=("i8", MAX_TASKS),
    sequences=("u2", APIDS_PER_DIRECTION),
    tick=TICK.layout,
    frame_time=DURATIONS,
    lateness=DURATIONS,
)


@entry
def _accept(pace: Record, queue: Array, message: Array, now_ns: int) -> None:
    """Queue a whole, checked message. The first one starts the clock."""
    length = len(message) - _TICK_BYTES
    read_fields(message, length + HEADER_BYTES, pace.tick)
    count = read_u16(message, length + 2) & SEQUENCE_MASK
    mark = 1 + count + (SEQUENCE_MASK + 1) * (pace.tick.frame & 0xFFFFFFFF)
    if pace.deadline_ns == 0:
        pace.deadline_ns = now_ns + _HEAD_START_NS
    if pace.seen[count % QUEUE] == mark:
        pace.repeated += 1
    elif (
        pace.queued - pace.taken == QUEUE or len(message) > queue.shape[1] or pace.tick.frame > pace.next_frame + QUEUE
    ):
        pace.dropped += max(pace.tick.packets, 1)
    else:
        pace.seen[count % QUEUE] = mark
        delivery = pace.deliveries[pace.queued % QUEUE]
        delivery.length, delivery.tick = length, pace.tick
        copy_bytes(queue[pace.queued % QUEUE], 0, message, 0, length)
        pace.queued += 1


@entry
def _assemble(pace: Record, queue: Array, frame: Array) -> int:
    """Put the deliveries that are due, and a tick, into `frame`. Returns its length."""
    at = packets = report = 0
    while pace.taken < pace.queued:
        delivery = pace.deliveries[pace.taken % QUEUE]
        full = at + delivery.length + _TICK_BYTES > queue.shape[1] or packets + delivery.tick.packets > pace.quota
        if delivery.tick.frame > pace.next_frame or (full and at > 0):
            break
        copy_bytes(frame, at, queue[pace.taken % QUEUE], 0, delivery.length)
        at += delivery.length
        packets += int(delivery.tick.packets)
        report |= int(delivery.tick.report)
        pace.taken += 1
    pace.tick.frame, pace.tick.packets, pace.tick.report = pace.next_frame, packets, report
    return write_tick(frame, at, pace.tick, pace.flight_period_ns, pace.sequences)


@entry
def _tick(bus: Array, wiring: Array, probes: Array, paces: Array, queue: Array, history: Array, now_ns: int) -> None:
    """Run the next frame, which was noticed to be due at `now_ns`, and leave it in the history."""
    pace, probe = paces[0], probes[0]
    number, late_ns = pace.next_frame, now_ns - pace.deadline_ns
    past, kept = pace.past[number % HISTORY], history[number % HISTORY]
    past.consumed = _assemble(pace, queue, kept)
    past.replied = run_uplink(bus[0], wiring[0], probe, kept, 0, past.consumed)
    copy_bytes(kept, past.consumed, bus[0].downlink.content, 0, past.replied)
    add_duration(pace.frame_time, probe.total_ns, number)
    add_duration(pace.lateness, late_ns, number)
    for task in range(min(wiring[0].task_count, shape(pace.budget_ns)[0])):
        pace.overruns += probe.task_ns[task] > pace.budget_ns[task]
    pace.late_ns = late_ns
    pace.missed += late_ns > pace.period_ns
    if late_ns > CATCH_UP * pace.period_ns:
        pace.slips += 1
        pace.deadline_ns = now_ns
    pace.deadline_ns += pace.period_ns
    pace.last_frame, pace.next_frame = number, number + 1
    pace.frames += 1


@entry
def _show(paces: Array, history: Array, taps: Array) -> None:
    """Copy the last frame to the tap, if there is one."""
    pace = paces[0]
    past, kept = pace.past[pace.last_frame % HISTORY], history[pace.last_frame % HISTORY]
    tap_traffic(taps, kept[: past.consumed], kept[past.consumed : past.consumed + past.replied])
    for i in range(len(taps)):
        taps[i].late_ns, taps[i].worst_late_ns, taps[i].missed = pace.late_ns, pace.lateness.worst_ns, pace.missed


@entry
def _gather(pace: Record, queue: Array, sizes: Array, raw: Record, now_ns: int) -> bool:
    """Queue what has arrived. False if the socket holds something that Python must look at."""
    for _ in range(_MOST_READS):
        if socket_read(raw, False) == 0:
            break
        if not from_peer(raw):
            return False
        start, kind = 0, INCOMPLETE
        while start < raw.held:
            kind, end, _ = scan_message(raw.content[: raw.held], start, raw.held, sizes)
            if kind != _TICK or not (raw.stream or end == raw.held):
                break
            _accept(pace, queue, raw.content[start:end], now_ns)
            start = end
        raw.held -= start
        for i in range(raw.held):
            raw.content[i] = raw.content[start + i]
        if raw.held > 0 and not (raw.stream and kind == INCOMPLETE):
            return False
    return True


@entry
def _pace(
    bus: Array,
    wiring: Array,
    probes: Array,
    paces: Array,
    queue: Array,
    history: Array,
    sizes: Array,
    raws: Array,
    taps: Array,
) -> None:
    """Tick on absolute deadlines, for one poll interval or until Python is needed."""
    pace, probe, raw = paces[0], probes[0], raws[0]
    leave_ns = read_clock(probe) + POLL_INTERVAL_NS
    ordinary = pace.deadline_ns != 0
    while ordinary and pace.deadline_ns <= leave_ns and read_clock(probe) <= leave_ns:
        sleep_until(raw, pace.deadline_ns - pace.spin_ns)
        now_ns = read_clock(probe)
        while now_ns < pace.deadline_ns:
            now_ns = read_clock(probe)
        ordinary = _gather(pace, queue, sizes, raw, now_ns)
        _tick(bus, wiring, probes, paces, queue, history, now_ns)
        past, kept = pace.past[pace.last_frame % HISTORY], history[pace.last_frame % HISTORY]
        socket_write(raw, kept[: past.consumed])
        socket_write(raw, kept[past.consumed : past.consumed + past.replied])
        _show(paces, history, taps)


@entry
def _accept_one(paces: Array, queue: Array, message: Array, now_ns: int) -> None:
    _accept(paces[0], queue, message, now_ns)


class RealTime:
    def __init__(
        self, computer: FlightComputer, scanner: Scanner, load: Load, speed: float, spin: float, taps: Array = NO_TAP
    ) -> None:
        self.period = load.flight.period / speed
        self._sizes, self._taps = scanner.sizes, taps
        bus, wiring, probe = internals(computer)
        paces = np.zeros(1, PACE)
        self.tally = pace = paces[0]
        pace.period_ns, pace.flight_period_ns = round(self.period * 1e9), load.flight.period_ns
        pace.spin_ns, pace.quota = round(spin * 1e9), load.flight.readings_per_frame
        pace.budget_ns[: len(load.tasks)] = [budget_of(load, name) * 1e9 for name in load.tasks]
        pace.next_frame = next_frame(computer)
        uplink, downlink = len(bus[0].uplink.content), len(bus[0].downlink.content)
        # Written now, so that no frame pays for a page fault and memory is flat from the start.
        self._queue, self._history = np.ones((QUEUE, uplink), np.uint8), np.ones((HISTORY, uplink + downlink), np.uint8)
        self._paces, self._fixed = paces, (bus, wiring, probe, paces, self._queue, self._history)
        start_clock(probe[0])
        probe[0].each_task = True
        self._compiled = False

    def compile(self) -> None:
        """Load or build all the code before the clock starts. It leaves this object and its computer spoilt."""
        self.take(_TICK, 0, bytes(_TICK_BYTES))
        _tick(*self._fixed, 0)
        _show(self._paces, self._history, NO_TAP)
        if AVAILABLE:
            self.tally.deadline_ns = 0
            self.loop(np.zeros(1, RAW_SOCKET))

    def loop(self, raw: Array) -> None:
        _pace(*self._fixed, self._sizes, raw, self._taps)
        self._compiled = True

    def longest_wait(self) -> float:
        """Where the compiled loop keeps the deadlines, Python gives way to it well before the next."""
        if not self.tally.deadline_ns:
            return POLL_INTERVAL
        left = (int(self.tally.deadline_ns) - time.monotonic_ns()) / 1e9
        return min(max(left - (POLL_INTERVAL / 2 if self._compiled else 0.0), 0.0), POLL_INTERVAL)

    def due(self) -> list[bytes]:
        compiled, self._compiled = self._compiled, False
        now_ns = time.monotonic_ns()
        if compiled or not 0 < self.tally.deadline_ns <= now_ns:
            return []
        _tick(*self._fixed, now_ns)
        _show(self._paces, self._history, self._taps)
        return self._recall(int(self.tally.last_frame))

    def _recall(self, frame: int) -> list[bytes]:
        pace = self.tally
        if not 0 <= int(pace.last_frame) - frame < min(pace.frames, HISTORY):
            return []
        past, kept = pace.past[frame % HISTORY], self._history[frame % HISTORY]
        return [bytes(kept[: past.consumed]), bytes(kept[past.consumed : past.consumed + past.replied])]

    def take(self, kind: int, frame: int, message: bytes) -> list[bytes]:
        if kind == DAMAGED:
            self.tally.damaged += 1
        elif kind == _TICK:
            _accept_one(self._paces, self._queue, np.frombuffer(bytearray(message), np.uint8), time.monotonic_ns())
        elif kind == RECALL.apid:
            wanted = decode(RECALL, message)
            return [part for k in range(wanted["count"]) for part in self._recall(wanted["frame"] + k)]
        return []

    def signs_of_life(self) -> int:
        return int(self.tally.queued + self.tally.repeated + self.tally.dropped)

    def measurements(self) -> dict[str, Any]:
        counts = {name: self.tally[name] for name in ("missed", "slips", "overruns", "dropped")}
        return {**tally_fields(self.tally), **counts, "lateness": median_p99_worst(self.tally.lateness)}
