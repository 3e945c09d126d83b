"""A serial line: each message follows the CCSDS sync marker, by which the reader recovers after noise."""

import contextlib
import errno
import os
import time
from collections.abc import Hashable
from typing import Any, Final

import serial

from ground.data.errors import InputError
from hil.link import transport
from hil.link.address import Address
from hil.link.messages import LARGEST_MESSAGE, Deframer, Scanner
from hil.link.readiness import wait_ready

SYNC_MARKER: Final = bytes.fromhex("1ACFFC1D")
_READ_SLICE = 0.001


class _PosixPort(serial.Serial):  # type: ignore[misc]
    """pyserial's own reads and writes wait with `select`, which fails for a descriptor above 1023."""

    def read(self, size: int = 1) -> bytes:
        if not wait_ready([self], [], _READ_SLICE)[0]:
            return b""
        if content := os.read(self.fileno(), size):
            return content
        raise ConnectionResetError("the port was unplugged")

    def write(self, content: Any) -> int:
        at, deadline = 0, time.monotonic() + (self.write_timeout or 0.0)
        while at < len(content):
            if not wait_ready([], [self], max(deadline - time.monotonic(), 0.0))[1]:
                raise TimeoutError("the port takes no more bytes")
            with contextlib.suppress(BlockingIOError):
                at += os.write(self.fileno(), content[at:])
        return at


class Connection(transport.Connection):
    def __init__(self, address: Address, scanner: Scanner, timeout: float) -> None:
        try:
            kind = _PosixPort if os.name == "posix" else serial.Serial
            self._port = kind(address.place, address.number, timeout=_READ_SLICE, write_timeout=timeout, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            if getattr(error, "errno", None) == errno.EWOULDBLOCK:
                raise InputError(f"cannot open {address}: another program has the port") from error
            raise InputError(f"cannot open {address}: {error}") from error
        self._deframer = Deframer(scanner, SYNC_MARKER)

    def send(self, message: bytes) -> None:
        self._port.write(SYNC_MARKER + message)

    def receive(self, timeout: float) -> bytes | None:
        deadline = time.monotonic() + timeout
        while (message := self._deframer.next_message()) is None:
            waiting = self._port.in_waiting
            if not waiting and time.monotonic() >= deadline:
                break
            self._deframer.feed(self._port.read(max(waiting, 1)))
            if time.monotonic() >= deadline:
                return self._deframer.next_message()
        return message

    def close(self) -> None:
        self._port.close()


class Listener(transport.Listener):
    """A line has one other end, so every message has the same sender."""

    def __init__(self, address: Address, scanner: Scanner, allowed: frozenset[str] | None) -> None:
        self.address = address
        self._line = Connection(address, scanner, timeout=1.0 + address.wire_time(LARGEST_MESSAGE))

    def receive(self, timeout: float) -> tuple[Hashable, bytes] | None:
        message = self._line.receive(timeout)
        return None if message is None else (self.address, message)

    def send(self, sender: Hashable, message: bytes) -> None:
        with contextlib.suppress(OSError):
            self._line.send(message)

    def name(self, sender: Hashable) -> str:
        return str(sender)

    def close(self) -> None:
        self._line.close()
