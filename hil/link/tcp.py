"""TCP: packets back to back, with nothing between them."""

import contextlib
import dataclasses
import socket
import time
from typing import Any

from hil.link.address import Address
from hil.link.messages import LARGEST_MESSAGE, Deframer, Scanner
from hil.link.raw_socket import RawSocket
from hil.link.readiness import wait_ready
from hil.link.transport import Loop

_MOST_CALLERS = 8


class Stream:
    """One connected socket. `unsent` is the rest of a message that it took in part, which must go before any other."""

    def __init__(self, connected: socket.socket, scanner: Scanner) -> None:
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connected
        self.deframer = Deframer(scanner)
        self._raw = RawSocket(connected)
        self.unsent = b""

    def run_compiled(self, loop: Loop) -> bool:
        if self.unsent or not (self._raw.usable and self.deframer.empty):
            return False
        with self._raw.for_compiled_loop() as raw:
            loop(raw)
        self.deframer.feed(self._raw.leftover())
        self.unsent = self._raw.unsent()
        return True

    def fileno(self) -> int:
        return self.socket.fileno()

    def read(self) -> None:
        content = self.socket.recv(LARGEST_MESSAGE)
        if not content:
            raise ConnectionResetError("it closed the connection")
        self.deframer.feed(content)

    def write(self, message: bytes = b"") -> None:
        """Never waits. While the last message is stuck, this one is lost whole."""
        with contextlib.suppress(OSError):
            if self.unsent:
                self.unsent = self.unsent[self.socket.send(self.unsent) :]
            if message and not self.unsent:
                self.unsent = message[self.socket.send(message) :]

    def close(self) -> None:
        self.socket.close()


class Connection(Stream):
    def __init__(self, address: Address, scanner: Scanner, timeout: float) -> None:
        super().__init__(socket.create_connection(address.resolve()[1][:2], timeout), scanner)

    def send(self, message: bytes) -> None:
        unsent, self.unsent = self.unsent, b""
        self.socket.sendall(unsent + message)

    def receive(self, timeout: float) -> bytes | None:
        deadline = time.monotonic() + timeout
        while (message := self.deframer.next_message()) is None:
            if not wait_ready([self.socket], [], max(deadline - time.monotonic(), 0))[0]:
                break
            self.read()
        return message


class Listener:
    def __init__(self, address: Address, scanner: Scanner, allowed: frozenset[str] | None) -> None:
        family, where = address.resolve()
        self.socket = socket.create_server(where, family=family)
        self.socket.setblocking(False)
        self.address = dataclasses.replace(address, number=self.socket.getsockname()[1])
        self._scanner, self._allowed = scanner, allowed
        self._callers: dict[Stream, str] = {}
        self._peer: Stream | None = None

    def _accept(self) -> None:
        try:
            connected, where = self.socket.accept()
        except OSError:
            return
        if self._allowed is not None and where[0] not in self._allowed:
            connected.close()
            return
        if len(self._callers) >= _MOST_CALLERS:
            self._drop(next(caller for caller in self._callers if caller is not self._peer))
        # A caller that does not read must never block the flight computer.
        connected.setblocking(False)
        self._callers[Stream(connected, self._scanner)] = str(Address("tcp", *where[:2]))

    def _drop(self, caller: Stream) -> None:
        del self._callers[caller]
        caller.close()

    def _buffered(self) -> tuple[Stream, bytes] | None:
        for caller in sorted(self._callers, key=lambda caller: caller is not self._peer):
            if (message := caller.deframer.next_message()) is not None:
                return caller, message
        return None

    def receive(self, timeout: float) -> tuple[Stream, bytes | None] | None:
        if buffered := self._buffered():
            return buffered
        stuck = [caller for caller in self._callers if caller.unsent]
        readable, writable = wait_ready([*self._callers, self.socket], stuck, timeout)
        for ready in writable:
            ready.write()
        for ready in readable:
            if not isinstance(ready, Stream):
                self._accept()
                continue
            try:
                ready.read()
            except BlockingIOError:
                continue
            except OSError:
                self._drop(ready)
                return ready, None
        return self._buffered()

    def send(self, sender: Any, message: bytes) -> None:
        sender.write(message)

    def run_compiled(self, loop: Loop, peer: Any) -> bool:
        return bool(peer.run_compiled(loop))

    def set_peer(self, sender: Any) -> None:
        self._peer = sender

    def name(self, sender: Any) -> str:
        return self._callers.get(sender, "a closed connection")

    def close(self) -> None:
        for caller in list(self._callers):
            self._drop(caller)
        self.socket.close()
