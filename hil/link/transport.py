"""What the two ends need of a transport, and how one is chosen."""

import importlib
import os
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Protocol, TypeAlias

from flightsw.records import Array
from ground.data.errors import InputError
from hil.link.address import Address, allowed_hosts
from hil.link.messages import Scanner

Loop: TypeAlias = Callable[[Array], None]
"""A compiled loop over a `hil.link.raw_socket.RAW_SOCKET`."""


class Connection(Protocol):
    """The ground's side. Both methods raise OSError once the other side is known to be gone."""

    def send(self, message: bytes) -> None: ...

    def receive(self, timeout: float) -> bytes | None:
        """One message, not yet checked, or None after `timeout` seconds."""

    def run_compiled(self, loop: Loop) -> bool:
        """Run the loop on the socket, if that can be done now. What it leaves comes from `receive`."""
        return False

    def close(self) -> None: ...


class Listener(Protocol):
    """The flight computer's side. It hears from any sender; the server decides which is the peer."""

    address: Address

    def receive(self, timeout: float) -> tuple[Hashable, bytes | None] | None:
        """A sender and its message, which is None if it has hung up; or None after `timeout` seconds."""

    def send(self, sender: Hashable, message: bytes) -> None:
        """Best effort: a peer that cannot be reached shows as silence."""

    def run_compiled(self, loop: Loop, peer: Hashable) -> bool:
        """As for a connection."""
        return False

    def set_peer(self, sender: Hashable | None) -> None:
        """This sender is the peer now, and must not be crowded out."""
        return

    def name(self, sender: Hashable) -> str: ...

    def close(self) -> None: ...


def _module(address: Address) -> Any:
    return importlib.import_module(f"hil.link.{'serial_line' if address.scheme == 'serial' else address.scheme}")


def connect(address: Address, scanner: Scanner, timeout: float) -> Connection:
    connection: Connection = _module(address).Connection(address, scanner, timeout)
    return connection


def listen(address: Address, scanner: Scanner, allow: Iterable[str] = ()) -> Listener:
    allowed = allowed_hosts(address, allow)
    try:
        listener: Listener = _module(address).Listener(address, scanner, allowed)
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {os.strerror(error.errno) if error.errno else error}") from error
    return listener
