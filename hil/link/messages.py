"""Messages: runs of packets up to one that closes them. A message is taken whole or not at all."""

from collections.abc import Iterator
from typing import Final

import numpy as np

from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.protocol import packets
from flightsw.protocol.codec import check_packet, is_idle, packet_apid, packet_size, read_i64, read_u16
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import HEADER_BYTES, IDLE_APID, PRIMARY_BYTES
from flightsw.records import Array
from ground.telemetry.packets import index_packets, read_only_bytes

INCOMPLETE: Final = -1
DAMAGED: Final = -2
IDLE: Final = -3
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


@entry
def _inspect(data: Array, at: int, sizes: Array) -> tuple[int, int]:
    """What the packet at `at` is: IDLE, INCOMPLETE, DAMAGED, or its APID if its header is sound; and its end."""
    if at + PRIMARY_BYTES > len(data):
        return INCOMPLETE, at
    end = at + packet_size(data, at)
    if is_idle(data, at):
        return (IDLE if end <= len(data) else INCOMPLETE), end
    reason = check_packet(data, at, len(data), sizes)
    if reason == Reason.NONE or reason == Reason.BAD_CRC:
        return packet_apid(data, at), end
    return (INCOMPLETE if reason == Reason.TRUNCATED else DAMAGED), end


def trains(content: Array, bounds: Array, size: int) -> Iterator[bytes]:
    """The messages between these bounds, as many together as fit `size` bytes. A longer one goes alone."""
    first = 0
    while first < len(bounds) - 1:
        stop = max(int(bounds.searchsorted(bounds[first] + size, "right")) - 1, first + 1)
        yield content[bounds[first] : bounds[stop]].tobytes()
        first = stop


class Scanner:
    """Checks messages that travel up, down or (with `uplink` None) either way.

    With `in_trains`, a transport hands over at once all the frames, or replies, that came together.
    """

    def __init__(self, load: Load, uplink: bool | None) -> None:
        self.sizes, self.in_trains = load.packet_sizes.copy(), False
        if uplink is not None:
            self.sizes[[apid for apid, packet in load.packets.items() if packet.uplink != uplink]] = 0
        # Compile now, not while a peer waits.
        self.scan(b"")
        self.inspect(b"", 0)
        self.has_idle(b"")

    def inspect(self, content: bytes, at: int) -> tuple[int, int]:
        return _inspect(np.frombuffer(content, np.uint8), at, self.sizes)

    def has_idle(self, datagram: bytes) -> bool:
        return IDLE_APID in index_packets(read_only_bytes(datagram))[1]

    def end_of_train(self, content: bytes, start: int, closing: int) -> int:
        """Where the frames, or replies, that follow `start` stop. It goes by headers: whoever takes them checks."""
        if not (self.in_trains and closing in (_TICK, _DONE)):
            return start
        starts, apids, sizes = index_packets(read_only_bytes(content)[start:])
        odd = (self.sizes.take(apids, mode="clip") != sizes) | (np.isin(apids, _CLOSING) & (apids != closing))
        ends = (starts + sizes)[(apids == closing) & ~np.logical_or.accumulate(odd)]
        return start + int(ends.max(initial=0))

    def without_idle(self, datagram: bytes) -> bytes:
        kept, at = [], 0
        while (found := self.inspect(datagram, at))[0] not in (INCOMPLETE, DAMAGED):
            kept.append(b"" if found[0] == IDLE else datagram[at : found[1]])
            at = found[1]
        return b"".join([*kept, datagram[at:]])

    def scan(self, content: bytes, start: int = 0) -> tuple[int, int, int]:
        return scan_message(np.frombuffer(content, np.uint8), start, len(content), self.sizes)

    def identify(self, message: bytes) -> tuple[int, int]:
        """The closing APID, or DAMAGED, and the frame number of what should be one message, or a train's first."""
        apid, end, frame = self.scan(message)
        whole = end == len(message) or (self.in_trains and apid in (_TICK, _DONE))
        return (apid if apid >= 0 and whole else DAMAGED), frame


class Deframer:
    """Cuts a byte stream into messages, each of which follows `marker`. It drops idle packets, and noise."""

    def __init__(self, scanner: Scanner, marker: bytes = b"") -> None:
        self._scanner, self._marker = scanner, marker
        self._held = b""
        # In noise, what looks like an idle packet may not be one, and its length could swallow many messages.
        self._in_noise = False
        # Without a marker, the rest of a damaged message could pass for a whole one.
        self._in_damaged_message = False

    @property
    def empty(self) -> bool:
        return not (self._held or self._in_damaged_message)

    def feed(self, content: bytes) -> None:
        self._held += content

    def next_message(self) -> bytes | None:
        """The next message; None if more bytes are needed; b"" if damaged bytes were all that there was."""
        held, marker, at, damaged = self._held, self._marker, 0, False
        while at < len(held) and (found := held.find(marker, at)) >= 0:
            at, start = found, found + len(marker)
            apid, end, _ = self._scanner.scan(held, start)
            if apid >= 0 and not self._in_damaged_message:
                end = end if marker else self._scanner.end_of_train(held, end, apid)
                self._held, self._in_noise = held[end:], False
                return held[start:end]
            if apid == INCOMPLETE:
                break
            if apid >= 0:
                at, damaged, self._in_damaged_message = end, True, False
                continue
            # `end` is where the packet that stopped the scan starts.
            stopper, after = self._scanner.inspect(held, end)
            if stopper in (IDLE, INCOMPLETE) and (marker or end > start or not self._in_noise):
                if stopper == INCOMPLETE:
                    break
                held = held[:end] + held[after:]
            elif marker:
                # A marker straight after another had only idle packets after it.
                at, damaged = found + 1, damaged or not held.startswith(marker, start)
            else:
                at, damaged, self._in_noise = after if stopper >= 0 else end + 1, True, stopper < 0
                if stopper >= 0 or end > start:
                    self._in_damaged_message = stopper not in _CLOSING
        else:
            at = max(at, len(held) - max(len(marker) - 1, 0))
        self._held = held[at:]
        return b"" if damaged else None
