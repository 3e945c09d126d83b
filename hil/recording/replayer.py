"""Run frames through a fresh flight computer, and compare every byte of every reply."""

from typing import Any

import numpy as np

from flightsw.core.computer import FlightComputer, internals, next_frame, run_uplink
from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.jit import entry
from flightsw.protocol.codec import packet_apid
from flightsw.protocol.definition import Packet
from flightsw.protocol.packets import DONE, TICK
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames
from ground.telemetry.packets import index_packets, read_only_bytes
from hil.link.messages import DAMAGED, INCOMPLETE, Scanner, scan_message

_SAME, _DIFFERENT = 0, 1
_TICK, _DONE = TICK.apid, DONE.apid


@entry
def _replay(
    buses: Array, wiring: Array, probe: Array, sizes: Array, data: Array, after: int, until: int
) -> tuple[int, int, int, int]:
    """Run the frames above `after`, up to `until`. Returns why it stopped, where in `data`, the frames run,
    and where the fault lies: the damaged packet, or the reply that differs.
    """
    bus = buses[0]
    at = frames = 0
    while at < len(data):
        kind, reply_at, frame = scan_message(data, at, len(data), sizes)
        if kind != _TICK:
            return (kind if kind == INCOMPLETE else DAMAGED), at, frames, reply_at
        kind, end, _ = scan_message(data, reply_at, len(data), sizes)
        if kind != _DONE:
            return (kind if kind == INCOMPLETE else DAMAGED), at, frames, end
        if frame > until:
            break
        if frame > after:
            length = run_uplink(bus, wiring[0], probe[0], data, at, reply_at)
            same = length == end - reply_at
            for i in range(length if same else 0):
                same &= bus.downlink.content[i] == data[reply_at + i]
            if not same:
                return _DIFFERENT, at, frames, reply_at
            frames += 1
        at = end
    return _SAME, at, frames, 0


class Replayer:
    """As an observer of a run it keeps a copy of the flight computer, wherever the real one may be."""

    def __init__(self, load: Load, arena: Array | None = None, after: int = -1) -> None:
        self._load, self._after = load, after
        self.computer = FlightComputer(load)
        if arena is not None:
            self.computer.arena[:] = arena
        self._sizes = Scanner(load, uplink=None).sizes
        self.frames = 0
        self.difference: dict[str, Any] | None = None

    def add(self, batch: FlownFrames) -> None:
        self.feed(batch.traffic)

    def feed(self, traffic: bytes, until: int = 2**62) -> tuple[int, bool]:
        """Returns the bytes that were whole frames and agreed, and whether more would be welcome."""
        if self.difference:
            return 0, False
        data = read_only_bytes(traffic)
        outcome, at, frames, fault = _replay(*internals(self.computer), self._sizes, data, self._after, until)
        self.frames += frames
        if outcome == DAMAGED:
            self.difference = self._damage(data, fault)
        elif outcome == _DIFFERENT:
            self.difference = self._first_difference(data[fault:])
        return at, outcome == INCOMPLETE or at == len(data)

    def verdict(self) -> dict[str, Any]:
        return {"identical": self.difference is None, "difference": self.difference}

    def _bus(self) -> Any:
        return internals(self.computer)[0][0]

    def _damage(self, data: Array, at: int) -> dict[str, Any]:
        packet = self._load.packets.get(packet_apid(data, at)) if at + 2 <= len(data) else None
        what = f"a {packet.name} packet" if packet else "a packet"
        return {
            "frame": next_frame(self.computer),
            "what": f"{what} in the recording is damaged, missing or out of place",
        }

    def _first_difference(self, recorded: Array) -> dict[str, Any]:
        bus = self._bus()
        replayed = read_only_bytes(bytes(bus.downlink.content[: bus.downlink.length]))
        pairs = zip(self._split(recorded[: 2 * len(bus.downlink.content)]), self._split(replayed), strict=False)
        (old_packet, old), (new_packet, new) = next(pair for pair in pairs if pair[0] != pair[1])
        found = {"frame": int(bus.frame), "t": int(bus.time_ns) / NANOSECONDS}
        if old_packet != new_packet:
            return found | {"what": f"the recording has a {old_packet.name} packet, the replay a {new_packet.name}"}
        return found | {"what": _field_difference(old_packet, old, new)}

    def _split(self, data: Array) -> list[tuple[Packet, bytes]]:
        listed = zip(*(column.tolist() for column in index_packets(data)), strict=True)
        known = self._load.packets
        return [(known[apid], bytes(data[start : start + size])) for start, apid, size in listed if apid in known]


def _field_difference(packet: Packet, recorded: bytes, replayed: bytes) -> str:
    old, new = (np.frombuffer(content, packet.wire) for content in (recorded, replayed))
    columns = {"time_ns": ("time_ns",), **{field.name: field.columns for field in packet.fields}}
    for name, labels in columns.items():
        for label, was, now in zip(labels, old[name].ravel(), new[name].ravel(), strict=True):
            if was.tobytes() != now.tobytes():
                return f"{packet.name}.{label} was {was} in the recording, and is {now} in the replay"
    return f"the sequence count of {packet.name} differs"
