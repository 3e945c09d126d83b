"""UDP: one message to a datagram."""

import contextlib
import dataclasses
import select
import socket
from typing import Any

from hil.link.address import Address
from hil.link.messages import LARGEST_MESSAGE, Scanner


class Connection:
    def __init__(self, address: Address, scanner: Scanner, timeout: float) -> None:
        family, where = address.resolve()
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.connect(where)

    def send(self, message: bytes) -> None:
        self.socket.send(message)

    def receive(self, timeout: float) -> bytes | None:
        return self.socket.recv(LARGEST_MESSAGE) if select.select([self.socket], [], [], timeout)[0] else None

    def close(self) -> None:
        self.socket.close()


class Listener:
    def __init__(self, address: Address, scanner: Scanner, allowed: frozenset[str] | None) -> None:
        family, where = address.resolve()
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.bind(where)
        except OSError:
            self.socket.close()
            raise
        self.address = dataclasses.replace(address, number=self.socket.getsockname()[1])
        self._allowed = allowed

    def receive(self, timeout: float) -> tuple[Any, bytes] | None:
        if not select.select([self.socket], [], [], timeout)[0]:
            return None
        try:
            message, sender = self.socket.recvfrom(LARGEST_MESSAGE)
        except ConnectionError:  # Windows reports here that an earlier datagram found nobody.
            return None
        return (sender, message) if self._allowed is None or sender[0] in self._allowed else None

    def send(self, sender: Any, message: bytes) -> None:
        with contextlib.suppress(OSError):
            self.socket.sendto(message, sender)

    def favour(self, sender: Any) -> None:
        """Senders hold no resources here."""

    def name(self, sender: Any) -> str:
        return str(Address("udp", *sender[:2]))

    def close(self) -> None:
        self.socket.close()
