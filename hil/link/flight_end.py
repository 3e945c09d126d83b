"""The flight computer as a server: one peer at a time, booted afresh for each."""

import time
from collections.abc import Callable, Hashable, Iterable

from flightsw.computer import FlightComputer
from flightsw.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import AGAIN, BYE, FAREWELL, HELLO, TICK
from ground.errors import RunError
from ground.packets import decode, encode
from hil.durations import median_p99_worst
from hil.link.address import Address
from hil.link.lockstep import Lockstep
from hil.link.messages import DAMAGED, Scanner
from hil.link.opening import compare, welcome
from hil.link.transport import listen

# The longest that the server goes without looking at the clock, or noticing Ctrl-C.
_GLANCE = 0.2


class Server:
    """`say` gets a line for each thing that an operator would want to know."""

    def __init__(
        self, load: Load, address: Address, timeout: float, say: Callable[[str], None], allow: Iterable[str] = ()
    ) -> None:
        self._load, self._timeout, self._say = load, timeout, say
        self._scanner = Scanner(load, uplink=True)
        self._listener = listen(address, self._scanner, allow)
        self.address = self._listener.address
        self._computer = FlightComputer(load)
        self._lockstep = Lockstep(self._computer, self._scanner)
        self._parted: tuple[Hashable, bytes] | None = None

    def close(self) -> None:
        self._listener.close()

    def serve_one(self) -> None:
        """Wait for a peer and serve it. Raises RunError, naming it, if it goes without saying so."""
        peer = self._await_peer()
        name = self._listener.name(peer)
        self._say(f"serving {name}")
        self._listener.favour(peer)
        self._computer.reboot()
        self._lockstep.reset()
        try:
            self._serve(peer)
        except OSError as error:
            tally = self._lockstep.tally
            when = f"after frame {tally.last_frame}" if tally.frames else "before its first frame"
            raise RunError(f"the ground at {name} stopped {when}: {error}") from error
        finally:
            self._listener.favour(None)
        self._say(f"{name} finished after {self._lockstep.tally.frames} frames")

    def _await_peer(self) -> Hashable:
        while True:
            try:
                sender, message = self._listener.receive(_GLANCE) or (None, None)
            except OSError as error:
                raise ConnectionAbortedError(f"cannot read {self.address}: {error}") from error
            if message and self._greet(sender, message, busy=False):
                return sender

    def _greet(self, sender: Hashable, message: bytes, busy: bool) -> bool:
        """Answer a sender that is not the peer. True if it is welcome to become the peer."""
        kind, _ = self._scanner.identify(message)
        if kind == BYE.apid and self._parted and sender == self._parted[0]:
            self._listener.send(*self._parted)
        if kind != HELLO.apid:
            return False
        answer, difference = (Answer.BUSY, "") if busy else compare(self._load, decode(HELLO, message))
        if difference:
            self._say(f"refused {self._listener.name(sender)}: {difference}")
        self._listener.send(sender, welcome(self._load, answer))
        return answer == Answer.ACCEPTED

    def _serve(self, peer: Hashable) -> None:
        tally = self._lockstep.tally
        heard = time.monotonic()
        while time.monotonic() < heard + self._timeout:
            received = self._listener.receive(min(_GLANCE, self._timeout / 4))
            if received is None:
                continue
            sender, message = received
            if sender != peer:
                self._greet(sender, message or b"", busy=True)
                continue
            if message is None:
                raise ConnectionResetError("it closed the connection")
            kind, reply = self._lockstep.answer(message)
            if kind == TICK.apid:
                self._listener.send(peer, reply)
                heard = time.monotonic()
            elif kind == DAMAGED:
                self._listener.send(peer, encode(AGAIN, frame=tally.last_frame))
            elif kind == HELLO.apid:
                # Before any frame it is a resend. Later it is a stray copy, or a new program on the same line.
                self._greet(peer, message, busy=tally.frames > 0)
            elif kind == BYE.apid:
                self._parted = peer, self._farewell()
                self._listener.send(*self._parted)
                return
        raise TimeoutError(f"nothing heard for {self._timeout:g} s")

    def _farewell(self) -> bytes:
        tally = self._lockstep.tally
        counts = {name: tally[name] for name in ("frames", "repeated", "damaged")}
        return encode(FAREWELL, frame_time=median_p99_worst(tally.frame_time), **counts)
