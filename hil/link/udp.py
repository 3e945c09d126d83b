"""UDP: one message, or one train of them, to a datagram."""

import contextlib
import dataclasses
import socket
from typing import Any

from hil.link import transport
from hil.link.address import Address
from hil.link.messages import LARGEST_MESSAGE, Scanner
from hil.link.raw_socket import RawSocket
from hil.link.readiness import wait_ready
from hil.link.transport import Loop

# Replies queue here while the ground is busy. The system may grant less.
_RECEIVE_BYTES = 1 << 22
# On macOS and the BSDs, the send buffer is also the largest datagram: 9,216 bytes unless it is raised.
_SEND_BYTES = 1 << 18


def receive_bytes() -> int:
    """What the system grants one of our sockets, its own overhead included."""
    with socket.socket(type=socket.SOCK_DGRAM) as unused:
        with contextlib.suppress(OSError):
            unused.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BYTES)
        return unused.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)


class _Endpoint:
    def __init__(self, address: Address, scanner: Scanner, listening: bool) -> None:
        family, where = address.resolve()
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._scanner = scanner
        for option, size in ((socket.SO_SNDBUF, _SEND_BYTES), (socket.SO_RCVBUF, _RECEIVE_BYTES)):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, size)
        try:
            (self._socket.bind if listening else self._socket.connect)(where)
        except OSError:
            self._socket.close()
            raise
        self._raw = RawSocket(self._socket)
        self._handed_back: tuple[bytes, Any] | None = None

    def run_compiled(self, loop: Loop, peer: Any = None) -> bool:
        if not self._raw.usable or self._handed_back:
            return False
        with self._raw.for_compiled_loop(peer) as raw:
            loop(raw)
        if message := self._raw.leftover():
            self._handed_back = message, self._raw.sender()
        return True

    def _read(self, timeout: float) -> tuple[bytes, Any] | None:
        received, self._handed_back = self._handed_back, None
        if received is None and wait_ready([self._socket], [], timeout)[0]:
            received = self._socket.recvfrom(LARGEST_MESSAGE)
        if received is None or not self._scanner.has_idle(received[0]):
            return received
        message = self._scanner.without_idle(received[0])
        return (message, received[1]) if message else None

    def close(self) -> None:
        self._socket.close()


class Connection(_Endpoint):
    def __init__(self, address: Address, scanner: Scanner, timeout: float) -> None:
        super().__init__(address, scanner, listening=False)

    def send(self, message: bytes) -> None:
        self._socket.send(message)

    def receive(self, timeout: float) -> bytes | None:
        received = self._read(timeout)
        return received[0] if received else None


class Listener(_Endpoint, transport.Listener):
    def __init__(self, address: Address, scanner: Scanner, allowed: frozenset[str] | None) -> None:
        super().__init__(address, scanner, listening=True)
        self.address = dataclasses.replace(address, number=self._socket.getsockname()[1])
        self._allowed = allowed

    def receive(self, timeout: float) -> tuple[Any, bytes] | None:
        # Windows reports here that an earlier datagram found nobody.
        with contextlib.suppress(ConnectionError):
            if received := self._read(timeout):
                message, sender = received
                return (sender, message) if self._allowed is None or sender[0] in self._allowed else None
        return None

    def send(self, sender: Any, message: bytes) -> None:
        with contextlib.suppress(OSError):
            self._socket.sendto(message, sender)

    def name(self, sender: Any) -> str:
        return str(Address("udp", *sender[:2]))
