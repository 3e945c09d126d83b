"""Frames as deliveries on a real-time link, where nothing is acknowledged and a command must still arrive once.

The flight computer drops a copy of a delivery that it has had. So commands go in a delivery of their own, which
can be sent again, unchanged, until they show in a frame that was consumed. Readings would be stale by then.
"""

from flightsw.core.load import Load
from flightsw.protocol.definition import CRC_BYTES, SEQUENCE_MASK, UNSEGMENTED
from flightsw.protocol.packets import TICK
from ground.telemetry.packets import decode, encode, index_packets, read_only_bytes, with_crc


class Deliveries:
    def __init__(self, load: Load) -> None:
        uplinks = [packet for packet in load.packets.values() if packet.uplink and packet.fields]
        self._commands = {packet.apid for packet in uplinks if packet.fields[0].name == "token"}
        self._count = 0

    def split(self, frame: bytes) -> tuple[bytes, bytes]:
        """The delivery of the frame's commands, or nothing; and that of the rest."""
        starts, apids, sizes = (column.tolist() for column in index_packets(read_only_bytes(frame)))
        if self._commands.isdisjoint(apids):
            return b"", self._counted(frame)
        commands, rest = list[bytes](), list[bytes]()
        for start, apid, size in zip(starts[:-1], apids, sizes, strict=False):
            (commands if apid in self._commands else rest).append(frame[start : start + size])
        tick = decode(TICK, frame)
        commands.append(encode(TICK, **tick | {"packets": len(commands), "report": 0}))
        rest.append(encode(TICK, **tick | {"packets": len(rest)}))
        return self._counted(b"".join(commands)), self._counted(b"".join(rest))

    def _counted(self, delivery: bytes) -> bytes:
        """With the next sequence count in its tick, by which the flight computer tells it from a copy."""
        tick, sequence = delivery[-TICK.size : -CRC_BYTES], UNSEGMENTED | self._count & SEQUENCE_MASK
        self._count += 1
        return delivery[: -TICK.size] + with_crc(tick[:2] + sequence.to_bytes(2) + tick[4:])
