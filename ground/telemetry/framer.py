"""Turn readings and commands into the frames that go up the link."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flightsw.core.bus import uplink_bytes
from flightsw.core.computer import copy_bytes
from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.jit.wire import write_fields
from flightsw.protocol import packets
from flightsw.protocol.codec import seal, write_header
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES
from flightsw.records import Array, filled
from ground.data.readings import Channel
from ground.telemetry.packets import reading_rows

_TICK_APID, _TICK_BYTES = packets.TICK.apid, packets.TICK.size


@dataclass(frozen=True)
class Frames:
    """Frame `numbers[i]` is data[bounds[i]:bounds[i + 1]]."""

    numbers: Array
    data: Array
    bounds: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> tuple[int, bytes]:
        return int(self.numbers[index]), self.data[self.bounds[index] : self.bounds[index + 1]].tobytes()

    def after(self, number: int) -> "Frames":
        first = int(np.searchsorted(self.numbers, number, side="right"))
        return Frames(self.numbers[first:], self.data, self.bounds[first:])

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return (self[index] for index in range(len(self)))


@entry
def _pack(memory: Array, pool: Array, queue: Array, numbers: Array, data: Array, bounds: Array) -> int:
    """Fill the frames from the queue of (time, start, size). Returns how many packets went."""
    framer = memory[0]
    sent = at = 0
    for k in range(len(numbers)):
        bounds[k] = at
        tick_ns = numbers[k] * framer.period_ns
        first = sent
        while sent < len(queue) and queue[sent, 0] <= tick_ns and sent - first < framer.quota:
            size = queue[sent, 2]
            if at + size + _TICK_BYTES - bounds[k] > framer.capacity:
                break
            copy_bytes(data, at, pool, queue[sent, 1], size)
            seal(data, at, size, framer.sequences)
            framer.deferred += queue[sent, 0] <= framer.full_at_ns
            at += size
            sent += 1
        if sent < len(queue) and queue[sent, 0] <= tick_ns:
            framer.full_at_ns = tick_ns
        framer.tick.frame = numbers[k]
        framer.tick.packets = sent - first
        # The ground thus has exact totals whenever it looks at the telemetry.
        framer.tick.report = k == len(numbers) - 1
        write_header(data, at, _TICK_APID, _TICK_BYTES, tick_ns)
        write_fields(data, at + HEADER_BYTES, framer.tick)
        seal(data, at, _TICK_BYTES, framer.sequences)
        at += _TICK_BYTES
    bounds[len(numbers)] = at
    return sent


class Framer:
    """Packets go in time order. Those for which a frame has no room wait for the next."""

    def __init__(self, load: Load) -> None:
        flight, self._vehicle = load.flight, load.vehicle
        self._memory = filled(
            period_ns=flight.period_ns,
            quota=flight.readings_per_frame,
            capacity=uplink_bytes(flight.readings_per_frame),
            deferred=0,
            full_at_ns=np.iinfo(np.int64).min,
            sequences=np.zeros(APIDS_PER_DIRECTION, np.uint16),
            tick=np.zeros((), packets.TICK.layout),
        )
        self._pool = np.zeros(0, np.uint8)
        self._queue = np.zeros((0, 3), np.int64)

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def deferred(self) -> int:
        """Packets that found their frame full, and went in a later one."""
        return int(self._memory["deferred"][0])

    def add(self, streams: Iterable[Array]) -> None:
        """Queue arrays from `packet_rows`, to go at their own times."""
        self._add((rows, rows["time_ns"]) for rows in streams)

    def add_readings(self, channels: Mapping[str, Channel]) -> None:
        self._add(
            (rows, channels[name].sent_ns[held])
            for name, sensor in self._vehicle.sensors.items()
            if channels.get(name)
            for rows, held in reading_rows(self._vehicle.ports[name], sensor, channels[name])
        )

    def _add(self, streams: Iterable[tuple[Array, Array]]) -> None:
        pools, queues, at = [self._pool], [self._queue], len(self._pool)
        for rows, due_ns in streams:
            size = rows.dtype.itemsize
            queues.append(np.column_stack([due_ns, at + size * np.arange(len(rows)), np.full(len(rows), size)]))
            pools.append(np.ascontiguousarray(rows).view(np.uint8))
            at += rows.nbytes
        queue = np.concatenate(queues).astype(np.int64)
        self._pool, self._queue = np.concatenate(pools), queue[np.argsort(queue[:, 0], kind="stable")]

    def pack(self, numbers: Array) -> Frames:
        numbers = np.asarray(numbers, np.int64)
        data = np.empty(len(self._pool) + len(numbers) * _TICK_BYTES, np.uint8)
        bounds = np.empty(len(numbers) + 1, np.int64)
        self._queue = self._queue[_pack(self._memory, self._pool, self._queue, numbers, data, bounds) :]
        spent = int(self._queue[:, 1].min(initial=len(self._pool)))
        self._pool = self._pool[spent:]
        self._queue[:, 1] -= spent
        return Frames(numbers, data[: bounds[-1]], bounds)

    def take_sealed(self) -> list[tuple[int, bytes]]:
        """Empty the queue into finished packets with their times, outside any frame."""
        sealed = []
        for time_ns, start, size in self._queue.tolist():
            seal(self._pool, start, size, self._memory["sequences"][0])
            sealed.append((time_ns, self._pool[start : start + size].tobytes()))
        self._pool, self._queue = self._pool[:0], self._queue[:0]
        return sealed
