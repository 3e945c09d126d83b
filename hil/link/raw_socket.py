"""A socket in the hands of a compiled loop, which handles ordinary frames and hands anything else back.

Only Linux and IPv4 have this fast path. Everywhere else the Python loops do all the work.
"""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numba.core import types

from flightsw.jit import INTERPRETED, entry
from flightsw.jit.wire import copy_bytes
from flightsw.records import Array, Record, record
from hil.link.durations import libc_address
from hil.link.messages import LARGEST_MESSAGE

_SIZE, _INT = types.intp, types.int32
_recvfrom: Any = types.ExternalFunction("recvfrom", _SIZE(_INT, types.uintp, _SIZE, _INT, types.uintp, types.uintp))
_sendto: Any = types.ExternalFunction("sendto", _SIZE(_INT, types.uintp, _SIZE, _INT, types.uintp, _INT))
_clock_nanosleep: Any = types.ExternalFunction("clock_nanosleep", _INT(_INT, _INT, types.uintp, types.uintp))

# A missing symbol would compile, and then crash when called.
AVAILABLE: Final = (
    sys.platform == "linux"
    and sys.maxsize > 2**32
    and not INTERPRETED
    and all(map(libc_address, ("recvfrom", "sendto", "clock_nanosleep", "clock_gettime")))
)
POLL_INTERVAL: Final = 0.1
"""The longest that a compiled loop keeps Python, and so Ctrl-C, waiting."""
POLL_INTERVAL_NS: Final = int(POLL_INTERVAL * 1e9)

_DONT_WAIT, _NO_SIGNAL = 0x40, 0x4000
_MONOTONIC, _ABSOLUTE = 1, 1
_ADDRESS = struct.Struct("=H2s4s8x")
_ADDRESS_BYTES = _ADDRESS.size

RAW_SOCKET = record(
    descriptor="i4",
    stream="u1",
    addressed="u1",
    unanswered="u1",
    peer=("u8", 2),
    sender=("u8", 2),
    sender_bytes=("u4", 1),
    until=("i8", 2),
    held="i8",
    content=("u1", LARGEST_MESSAGE),
    unsent_bytes="i8",
    unsent=("u1", LARGEST_MESSAGE),
)
"""`content[:held]` are bytes that the loop read and did not deal with."""


@entry
def socket_read(raw: Record, wait: bool) -> int:
    """Add to `content`. Returns how many bytes came: none after a time-out, a signal or a hang-up."""
    raw.sender_bytes[0] = _ADDRESS_BYTES
    free = raw.content[raw.held :]
    sender, length = raw.sender.ctypes.data, raw.sender_bytes.ctypes.data
    count = max(_recvfrom(raw.descriptor, free.ctypes.data, len(free), 0 if wait else _DONT_WAIT, sender, length), 0)
    raw.held += count
    return int(count)


@entry
def from_peer(raw: Record) -> bool:
    return bool(not raw.addressed or raw.sender[0] == raw.peer[0])


@entry
def socket_write(raw: Record, data: Array) -> bool:
    """Never waits. A message is lost, like any other, if the socket takes none of it; else the rest is `unsent`."""
    if raw.unsent_bytes > 0:
        return False
    peer = raw.peer.ctypes.data if raw.addressed else np.uintp(0)
    flags = _DONT_WAIT | _NO_SIGNAL
    sent = _sendto(raw.descriptor, data.ctypes.data, len(data), flags, peer, _ADDRESS_BYTES * raw.addressed)
    if 0 < sent < len(data):
        raw.unsent_bytes = len(data) - sent
        copy_bytes(raw.unsent, 0, data, sent, raw.unsent_bytes)
    return bool(sent == len(data))


@entry
def sleep_until(raw: Record, nanoseconds: int) -> None:
    raw.until[0], raw.until[1] = divmod(nanoseconds, 1_000_000_000)
    _clock_nanosleep(_MONOTONIC, _ABSOLUTE, raw.until.ctypes.data, 0)


class RawSocket:
    def __init__(self, opened: socket.socket) -> None:
        self._socket = opened
        self.memory = np.zeros(1, RAW_SOCKET)
        self.memory["descriptor"], self.memory["stream"] = opened.fileno(), opened.type == socket.SOCK_STREAM
        self.usable = AVAILABLE and opened.family == socket.AF_INET

    @contextlib.contextmanager
    def for_compiled_loop(self, peer: tuple[str, int] | None = None) -> Iterator[Array]:
        """`peer` is for a datagram socket that is not connected."""
        self.memory["held"] = self.memory["unanswered"] = self.memory["unsent_bytes"] = 0
        self.memory["addressed"] = peer is not None
        if peer is not None:
            packed = _ADDRESS.pack(socket.AF_INET, peer[1].to_bytes(2, "big"), socket.inet_aton(peer[0]))
            self.memory["peer"] = np.frombuffer(packed, np.uint64)
        timeout = self._socket.gettimeout()
        # A blocking read with a time-out costs one system call; a poll and a read would cost two.
        self._socket.settimeout(None)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("@ll", 0, int(POLL_INTERVAL * 1e6)))
        try:
            yield self.memory
        finally:
            self._socket.settimeout(timeout)

    def leftover(self) -> bytes:
        raw = self.memory[0]
        return bytes(raw.content[: raw.held])

    def unsent(self) -> bytes:
        raw = self.memory[0]
        return bytes(raw.unsent[: raw.unsent_bytes])

    def sender(self) -> Any:
        _, number, host = _ADDRESS.unpack(self.memory["sender"].tobytes())
        return socket.inet_ntoa(host), int.from_bytes(number, "big")
