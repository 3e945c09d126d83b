"""Messages: runs of packets up to one that closes them. A message is taken whole or not at all."""

from typing import Final

import numpy as np

from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.protocol import packets
from flightsw.protocol.codec import check_packet, packet_apid, packet_size, read_i64, read_u16
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import HEADER_BYTES
from flightsw.records import Array

INCOMPLETE: Final = -1
DAMAGED: Final = -2
LARGEST_MESSAGE: Final = 65_507

_CLOSING = tuple(packet.apid for packet in packets.COMMON if packet.closes)
_TICK, _DONE = packets.TICK.apid, packets.DONE.apid
_COUNT_AT = HEADER_BYTES + 8


@entry
def scan_message(data: Array, start: int, stop: int, sizes: Array) -> tuple[int, int, int]:
    """Check the message at `start`. Returns (its closing APID, or INCOMPLETE or DAMAGED; its end; its frame)."""
    at, count = start, 0
    while at - start < LARGEST_MESSAGE:
        reason = check_packet(data, at, stop, sizes)
        if reason != Reason.NONE:
            return (INCOMPLETE if reason == Reason.TRUNCATED else DAMAGED), at, 0
        apid, end = packet_apid(data, at), at + packet_size(data, at)
        if apid in _CLOSING:
            counted = apid in (_TICK, _DONE)
            if count != (read_u16(data, at + _COUNT_AT) if counted else 0):
                break
            return apid, end, read_i64(data, at + HEADER_BYTES) if counted else 0
        at, count = end, count + 1
    return DAMAGED, at, 0


class Scanner:
    """Checks messages that travel up, down or (with `uplink` None) either way."""

    def __init__(self, load: Load, uplink: bool | None) -> None:
        self.sizes = load.packet_sizes.copy()
        if uplink is not None:
            self.sizes[[apid for apid, packet in load.packets.items() if packet.uplink != uplink]] = 0
        self.scan(b"")  # Compile now, not while a peer waits.

    def scan(self, content: bytes, start: int = 0) -> tuple[int, int, int]:
        return scan_message(np.frombuffer(content, np.uint8), start, len(content), self.sizes)

    def identify(self, message: bytes) -> tuple[int, int]:
        """The closing APID, or DAMAGED, and the frame number of what should be exactly one message."""
        apid, end, frame = self.scan(message)
        return (apid if apid >= 0 and end == len(message) else DAMAGED), frame


class Deframer:
    """Cuts a byte stream into messages, each of which follows `marker`, and finds its feet after noise."""

    def __init__(self, scanner: Scanner, marker: bytes = b"") -> None:
        self._scanner, self._marker = scanner, marker
        self._held = b""

    @property
    def empty(self) -> bool:
        return not self._held

    def feed(self, content: bytes) -> None:
        self._held += content

    def next_message(self) -> bytes | None:
        """The next message; None if more bytes are needed; b"" if damaged bytes were all that there was."""
        held, at, damaged = self._held, 0, False
        while at < len(held) and (found := held.find(self._marker, at)) >= 0:
            start = found + len(self._marker)
            apid, end, _ = self._scanner.scan(held, start)
            if apid >= 0:
                self._held = held[end:]
                return held[start:end]
            if apid == INCOMPLETE:
                at = found
                break
            at, damaged = found + 1, True
        else:
            at = max(at, len(held) - max(len(self._marker) - 1, 0))
        self._held = held[at:]
        return b"" if damaged else None
