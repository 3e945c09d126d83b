"""Turn readings and commands into the frames that go up the link."""

from collections.abc import Iterable, Mapping

import numpy as np

from flightsw.core.bus import uplink_bytes
from flightsw.core.load import Load
from flightsw.jit import entry, kernel
from flightsw.jit.wire import copy_bytes, read_fields, write_fields
from flightsw.protocol import packets
from flightsw.protocol.codec import packet_apid, packet_size, seal, write_header
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES, Packet
from flightsw.records import Array, Record, filled, record
from ground.data.readings import NO_READING, Channel
from ground.telemetry.packets import reading_rows

_TICK_APID, _TICK_BYTES = packets.TICK.apid, packets.TICK.size
# A reading or a command is its device's position in one byte, and then its values.
_VALUES_AT, _VALUE_BYTES = HEADER_BYTES + 1, 8
_DEVICE = record(apid="i8", packet_bytes="i8", value_count="i8", command_apid="i8", command_count="i8")


@entry
def write_tick(out: Array, at: int, tick: Record, period_ns: int, sequences: Array) -> int:
    """Close a frame. Returns where it ends."""
    write_header(out, at, _TICK_APID, _TICK_BYTES, tick.frame * period_ns)
    write_fields(out, at + HEADER_BYTES, tick)
    seal(out, at, _TICK_BYTES, sequences)
    return at + _TICK_BYTES


@entry
def build_frame(memory: tuple[Array, ...], number: int, values: Array, stamps: Array, out: Array, start: int) -> int:
    """Write at `start` the queued packets that are due, a plant's readings, and the tick. Returns the frame's size."""
    framer, devices, pool, queue = memory[0][0], memory[1], memory[2], memory[3]
    at, count, room, tick_ns = start, 0, framer.capacity - _TICK_BYTES, number * framer.period_ns
    for position in range(len(stamps)):
        if stamps[position] != NO_READING:
            count, room = count + 1, room - devices[position].packet_bytes
    while framer.sent < len(queue) and queue[framer.sent, 0] <= tick_ns:
        size = queue[framer.sent, 2]
        if count >= framer.quota or at + size - start > room:
            framer.full_at_ns = tick_ns
            break
        copy_bytes(out, at, pool, queue[framer.sent, 1], size)
        seal(out, at, size, framer.sequences)
        framer.deferred += queue[framer.sent, 0] <= framer.full_at_ns
        at, count, framer.sent = at + size, count + 1, framer.sent + 1
    for position in range(len(stamps)):
        if stamps[position] != NO_READING:
            device = devices[position]
            write_header(out, at, device.apid, device.packet_bytes, stamps[position])
            out[at + HEADER_BYTES] = position
            for i in range(device.value_count):
                framer.number.value = values[position, i]
                write_fields(out, at + _VALUES_AT + _VALUE_BYTES * i, framer.number)
            seal(out, at, device.packet_bytes, framer.sequences)
            at += device.packet_bytes
    framer.tick.frame, framer.tick.packets, framer.tick.report = number, count, number == framer.report_frame
    return write_tick(out, at, framer.tick, framer.period_ns, framer.sequences) - start


@kernel
def _is_command(devices: Array, apid: int) -> bool:
    found = False
    for device in devices:
        found |= device.command_apid == apid
    return found


@entry
def read_commands(memory: tuple[Array, ...], reply: Array, commands: Array) -> int:
    """Put each command of a reply in its device's row. Returns the position of one that fits no device, or -1."""
    number, devices, at = memory[0][0].number, memory[1], 0
    while at < len(reply):
        apid, position = packet_apid(reply, at), reply[at + HEADER_BYTES]
        if _is_command(devices, apid):
            if position >= len(devices) or devices[position].command_apid != apid:
                return int(position)
            for i in range(devices[position].command_count):
                read_fields(reply, at + _VALUES_AT + _VALUE_BYTES * i, number)
                commands[position, i] = number.value
        at += packet_size(reply, at)
    return -1


def _count(packet: Packet) -> int:
    return sum(field.count for field in packet.fields[1:])


class Framer:
    """Packets go in time order. Those for which a frame has no room wait for the next."""

    def __init__(self, load: Load) -> None:
        flight, self._vehicle = load.flight, load.vehicle
        self._states = filled(
            period_ns=flight.period_ns,
            quota=flight.readings_per_frame,
            capacity=uplink_bytes(flight.readings_per_frame),
            sent=0,
            deferred=0,
            report_frame=0,
            full_at_ns=np.iinfo(np.int64).min,
            sequences=np.zeros(APIDS_PER_DIRECTION, np.uint16),
            tick=np.zeros((), packets.TICK.layout),
            number=np.zeros((), record(value="f8")),
        )
        self._state, self.sequences = self._states[0], self._states["sequences"]
        self.devices = np.zeros(len(self._vehicle.ports), _DEVICE)
        for device, port in zip(self.devices, self._vehicle.ports.values(), strict=True):
            if port.reading:
                device.apid, device.packet_bytes = port.reading.apid, port.reading.size
                device.value_count = _count(port.reading)
            if port.command:
                device.command_apid, device.command_count = port.command.apid, _count(port.command)
        self.width = int(np.maximum(self.devices["value_count"], self.devices["command_count"]).max(initial=0))
        self._pool = np.zeros(0, np.uint8)
        self._queue = np.zeros((0, 3), np.int64)  # Each packet's due time, and its start and size in the pool.
        self._frame = np.empty(self._state.capacity, np.uint8)

    @property
    def memory(self) -> tuple[Array, ...]:
        return self._states, self.devices, self._pool, self._queue

    @property
    def waiting(self) -> int:
        return len(self._queue) - int(self._state.sent)

    @property
    def deferred(self) -> int:
        """Packets that found their frame full, and went in a later one."""
        return int(self._state.deferred)

    def report_in(self, number: int) -> None:
        """Let this frame ask for housekeeping, so that the ground has exact totals when it looks at the telemetry."""
        self._state.report_frame = number

    def add(self, streams: Iterable[Array], channels: Mapping[str, Channel] | None = None) -> None:
        """Queue arrays from `packet_rows`, to go at their own times; and readings."""
        timed = [(rows, rows["time_ns"]) for rows in streams]
        for name, sensor in self._vehicle.sensors.items():
            if channel := (channels or {}).get(name):
                made = reading_rows(self._vehicle.ports[name], sensor, channel)
                timed += [(rows, channel.sent_ns[held]) for rows, held in made]
        waiting = self._queue[self._state.sent :]
        spent = waiting[:, 1].min(initial=len(self._pool))
        pools, queues, at = [self._pool[spent:]], [waiting - (0, spent, 0)], len(self._pool) - spent
        for rows, due_ns in timed:
            size, queue = rows.dtype.itemsize, np.empty((len(rows), 3), np.int64)
            queue[:, 0], queue[:, 1], queue[:, 2] = due_ns, np.arange(at, at + rows.nbytes, size), size
            queues.append(queue)
            pools.append(np.ascontiguousarray(rows).view(np.uint8))
            at += rows.nbytes
        queue = np.concatenate(queues)
        self._pool, self._queue = np.concatenate(pools), queue.take(np.argsort(queue[:, 0], kind="stable"), axis=0)
        self._state.sent = 0

    def frame(self, number: int) -> bytes:
        """One frame of queued packets, which asks for housekeeping."""
        self.report_in(number)
        size = build_frame(self.memory, number, np.zeros((0, 0)), np.zeros(0, np.int64), self._frame, 0)
        return self._frame[:size].tobytes()

    def channels(self, values: Array, stamps: Array) -> dict[str, Channel]:
        """A plant's readings, from arrays with a row for each frame."""
        return {
            name: Channel(stamps[:, position], values[:, position, :count])[stamps[:, position] != NO_READING]
            for position, (name, count) in enumerate(zip(self._vehicle.ports, self.devices["value_count"], strict=True))
        }
