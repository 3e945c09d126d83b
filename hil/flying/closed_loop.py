"""A run in which the flight computer's commands move the world, so that frames go one at a time.

Ordinary frames go round a compiled loop. One with commands, faults or trouble on the link goes
through Python, which builds it with the same compiled code.
"""

import functools
from collections import deque
from collections.abc import Callable

import numpy as np

from flightsw.core.bus import uplink_bytes
from flightsw.devices.single_axis import COMMAND, SCALAR
from flightsw.jit import entry
from flightsw.jit.wire import read_fields, write_fields
from flightsw.protocol.codec import packet_apid, packet_size, seal, write_header
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES
from flightsw.protocol.packets import TICK
from flightsw.records import Array, filled
from ground.data.readings import Plant, frame_batches
from ground.scenario import Scenario
from ground.telemetry.packets import read_only_bytes
from hil.flying.session import Session
from hil.link.interface import Exchange, Link
from hil.link.messages import LARGEST_MESSAGE
from hil.link.sender import TRAFFIC_BYTES

_SCALAR, _SCALAR_BYTES, _TICK, _TICK_BYTES, _ACTUATOR = SCALAR.apid, SCALAR.size, TICK.apid, TICK.size, COMMAND.apid


@entry
def _build(builders: Array, readings: Array, number: int, others: int, out: Array, at: int) -> int:
    """Add the readings and the tick to the `others` packets that end at `at`. Returns where the frame ends."""
    builder = builders[0]
    for k in range(len(readings)):
        builder.scalar.sensor, builder.scalar.value = int(readings[k, 0]), readings[k, 1]
        write_header(out, at, _SCALAR, _SCALAR_BYTES, number * builder.period_ns)
        write_fields(out, at + HEADER_BYTES, builder.scalar)
        seal(out, at, _SCALAR_BYTES, builder.sequences)
        at += _SCALAR_BYTES
    builder.tick.frame, builder.tick.packets = number, others + len(readings)
    builder.tick.report = number == builder.report_frame
    write_header(out, at, _TICK, _TICK_BYTES, number * builder.period_ns)
    write_fields(out, at + HEADER_BYTES, builder.tick)
    seal(out, at, _TICK_BYTES, builder.sequences)
    return at + _TICK_BYTES


@entry
def _next_command(builders: Array, reply: Array, at: int) -> tuple[int, int, float]:
    """Where the next actuator packet ends, or -1; then its sensor and command."""
    found = builders[0].actuator
    while at < len(reply):
        start, at = at, at + packet_size(reply, at)
        if packet_apid(reply, start) == _ACTUATOR:
            read_fields(reply, start + HEADER_BYTES, found)
            return at, int(found.sensor), float(found.command)
    return -1, 0, 0.0


@functools.cache
def _loop_for(
    sense: Callable[..., int], actuate: Callable[..., bool], exchange: Exchange
) -> Callable[..., tuple[int, int, int]]:
    @entry
    def loop(
        plant: tuple[Array, ...],
        link: tuple[Array, ...],
        builders: Array,
        readings: Array,
        out: Array,
        first: int,
        stop: int,
    ) -> tuple[int, int, int]:
        """Returns the next frame, where the last reply starts in `out`, and where it ends.

        A frame that was built but not exchanged follows that, and its size is in `unanswered`.
        """
        reply_at = at = 0
        for number in range(first, stop):
            count = sense(plant, number, readings) if at + 2 * LARGEST_MESSAGE <= len(out) else -1
            if count < 0:
                return number, reply_at, at
            size = _build(builders, readings[:count], number, 0, out, at) - at
            replied = exchange(link, out, at, size, number)
            if replied < 0:
                builders[0].unanswered = size
                return number, reply_at, at
            reply_at, at = at + size, at + size + replied
            after, sensor, command = _next_command(builders, out[reply_at:at], 0)
            while after >= 0:
                if not actuate(plant, sensor, command):
                    return number + 1, reply_at, at
                after, sensor, command = _next_command(builders, out[reply_at:at], after)
        return stop, reply_at, at

    return loop


class ClosedLoop:
    def __init__(self, scenario: Scenario, plant: Plant) -> None:
        self._scenario, self._plant = scenario, plant
        self._builders = filled(
            period_ns=scenario.flight.period_ns,
            report_frame=0,
            unanswered=0,
            sequences=np.zeros(APIDS_PER_DIRECTION, np.uint16),
            **{packet.name: np.zeros((), packet.layout) for packet in (SCALAR, TICK, COMMAND)},
        )
        self._readings = np.zeros((len(scenario.sensors), 2))
        self._out = np.empty(TRAFFIC_BYTES, np.uint8)
        self._commands: deque[tuple[int, bytes]] = deque()
        self._traffic: list[bytes] = []
        self._next = self._stop = 0
        self._unanswered = self._last_reply = b""
        # Compile now, and not while a flight computer waits.
        _build(self._builders.copy(), self._readings, 0, 0, self._out, 0)
        self._actuate(b"")

    def burst(self, exchange: Exchange, context: tuple[Array, ...], most: int) -> range:
        compiled, first = self._plant.compiled, self._next
        if compiled is None:
            return range(0)
        stop = min(self._stop, first + most)
        if self._commands:
            stop = max(min(stop, -(-self._commands[0][0] // self._scenario.flight.period_ns)), first)
        self._builders["unanswered"] = 0
        self._next, reply_at, at = _loop_for(compiled.sense, compiled.actuate, exchange)(
            compiled.memory, context, self._builders, self._readings, self._out, first, stop
        )
        self._traffic.append(self._out[:at].tobytes())
        self._last_reply = self._out[reply_at:at].tobytes()
        self._unanswered = self._out[at : at + self._builders["unanswered"][0]].tobytes()
        return range(first, self._next)

    def _due_commands(self, readings: int) -> list[bytes]:
        """Those for which the frame has no room wait for the next."""
        flight, waiting, due = self._scenario.flight, self._commands, list[bytes]()
        room = uplink_bytes(flight.readings_per_frame) - _TICK_BYTES - readings * _SCALAR_BYTES
        while waiting and waiting[0][0] <= self._next * flight.period_ns:
            if len(due) + readings >= flight.readings_per_frame or len(waiting[0][1]) > room:
                break
            due.append(waiting.popleft()[1])
            room -= len(due[-1])
        return due

    def _frame(self) -> bytes:
        readings = np.array(self._plant.sense(self._next), float).reshape(-1, 2)
        due = self._due_commands(len(readings))
        size = _build(self._builders, readings, self._next, len(due), self._out, 0)
        return b"".join([*due, self._out[:size].tobytes()])

    def _actuate(self, reply: bytes) -> None:
        at, data = 0, read_only_bytes(reply)
        while (found := _next_command(self._builders, data, at))[0] >= 0:
            at = found[0]
            self._plant.actuate(*found[1:])

    def _advance(self, link: Link) -> None:
        """As many frames as the compiled loop will take, or else one."""
        before, self._unanswered, self._last_reply = self._next, b"", b""
        link.run_compiled(self.burst)
        # Once more in Python, which says what is wrong if the plant declined a command.
        self._actuate(self._last_reply)
        if self._unanswered or self._next == before:
            consumed, reply = link.exchange(self._next, self._unanswered or self._frame())
            self._traffic += consumed, reply
            self._next += 1
            self._actuate(reply)

    def fly(self, link: Link, session: Session) -> None:
        for frames in frame_batches(0, self._plant.frame_count - 1, self._scenario.link.batch):
            self._commands += session.sealed_uplinks(frames)
            self._builders["report_frame"], self._stop = frames[-1], int(frames[-1]) + 1
            try:
                while self._next < self._stop:
                    self._advance(link)
            finally:
                traffic, self._traffic = b"".join(self._traffic), []
                if traffic:
                    segment = self._plant.take_segment()
                    session.deliver(traffic, segment.channels, segment.truth)
