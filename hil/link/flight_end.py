"""The flight computer as a server: one peer at a time, booted afresh for each."""

import itertools
import time
from collections.abc import Callable, Hashable, Iterable

from flightsw.core.computer import boot_beside, next_frame
from flightsw.core.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import BYE, FAREWELL, HELLO
from flightsw.records import Array
from ground.data.errors import RunError
from ground.telemetry.packets import decode, encode
from hil.link.address import Address
from hil.link.lockstep import Lockstep
from hil.link.messages import Scanner
from hil.link.opening import ONE_FRAME, Window, compare, welcome, window_for
from hil.link.raw_socket import POLL_INTERVAL
from hil.link.real_time_flight import SHORTEST_PERIOD, RealTime
from hil.link.tap import open_tap
from hil.link.transport import listen

_LONGEST_PERIOD = 86_400.0
# For this long after its bye, a hello from the last peer is taken for a late copy. A real one is sent again.
_LATE_HELLO_SECONDS = 0.25


class Server:
    """`say` gets a line for each thing that an operator would want to know. Each session starts from
    `image`, if there is one, and not from boot. Only with `real_time`, and with `one_at_a_time`,
    does it compile in advance for sessions of those kinds. `tap` is the file of a tap for their traffic.
    """

    def __init__(
        self,
        load: Load,
        address: Address,
        timeout: float,
        say: Callable[[str], None],
        allow: Iterable[str] = (),
        *,
        image: Array | None = None,
        real_time: bool = True,
        one_at_a_time: bool = True,
        spin: float = 0.0,
        tap: str | None = None,
    ) -> None:
        self._taps = open_tap(tap)
        self._load, self._timeout, self._say, self._spin = load, timeout, say, spin
        self._scanner = Scanner(load, uplink=True)
        # A bad address is refused before the compilation, but nobody may queue up during it and then give up.
        listen(address, self._scanner, allow).close()
        self._computer = boot_beside(load, lambda computer: Lockstep(computer, self._scanner).compile(one_at_a_time))
        self._image = self._computer.arena.copy() if image is None else image
        if real_time:
            RealTime(self._computer, self._scanner, load, 1.0, spin).compile()
        self._computer.arena[:] = self._image
        self._first_frame = next_frame(self._computer)
        self._last_farewell: tuple[Hashable, bytes] | None = None
        self._farewell_at = 0.0
        self._listener = listen(address, self._scanner, allow)
        self.address = self._listener.address

    def _welcome(self, sender: Hashable, answer: Answer, speed: float = 0.0, window: Window = ONE_FRAME) -> None:
        self._listener.send(sender, welcome(self._load, answer, speed, self._first_frame, window))

    def close(self) -> None:
        self._listener.close()

    def serve_one(self) -> None:
        """Wait for a peer and serve it. Raises RunError, naming it, if it goes without saying so."""
        peer, speed, window = self._await_peer()
        name = self._listener.name(peer)
        self._listener.set_peer(peer)
        self._taps["session"], self._taps["worst_late_ns"], self._taps["missed"] = self._taps["written"], 0, 0
        self._computer.arena[:] = self._image
        mode: Lockstep | RealTime = Lockstep(self._computer, self._scanner, window, self._taps)
        if speed:
            mode = RealTime(self._computer, self._scanner, self._load, speed, self._spin, self._taps)
        self._scanner.in_trains = window.frames > 1
        self._welcome(peer, Answer.ACCEPTED, speed, window)
        self._say(f"serving {name}" + (f" in real time, at speed {speed:g}" if speed else ""))
        try:
            self._serve(peer, mode, speed, window)
        except OSError as error:
            when = f"after frame {mode.tally.last_frame}" if mode.tally.frames else "before its first frame"
            raise RunError(f"the ground at {name} stopped {when}: {error}") from error
        finally:
            self._listener.set_peer(None)
            self._scanner.in_trains = False
        self._say(f"{name} finished after {mode.tally.frames} frames")

    def _await_peer(self) -> tuple[Hashable, float, Window]:
        while True:
            sender, message = self._listener.receive(POLL_INTERVAL) or (None, None)
            kind, _ = self._scanner.identify(message or b"")
            if self._last_farewell and sender == self._last_farewell[0]:
                if kind == BYE.apid:
                    self._listener.send(*self._last_farewell)
                if time.monotonic() < self._farewell_at + _LATE_HELLO_SECONDS:
                    continue
            if message is None or kind != HELLO.apid:
                continue
            hello = decode(HELLO, message)
            answer, difference = compare(self._load, hello)
            speed, period = hello["speed"], self._load.flight.period
            if answer == Answer.ACCEPTED and speed and not SHORTEST_PERIOD <= period / speed <= _LONGEST_PERIOD:
                answer, difference = Answer.WRONG_SPEED, f"it asks for speed {speed:g}"
            if answer == Answer.ACCEPTED:
                return sender, speed, window_for(hello)
            self._say(f"refused {self._listener.name(sender)}: {difference}")
            self._welcome(sender, answer)

    def _serve(self, peer: Hashable, mode: Lockstep | RealTime, speed: float, window: Window) -> None:
        listener, limit = self._listener, self._timeout + 2 * mode.period
        heard, heard_at = mode.signs_of_life(), time.monotonic()
        while time.monotonic() < heard_at + limit:
            waited = window.frames == 1 and listener.run_compiled(mode.loop, peer) and not speed
            received = listener.receive(0.0 if waited else mode.longest_wait())
            answers: Iterable[bytes] = mode.due()
            if received is not None:
                sender, message = received
                kind, frame = self._scanner.identify(message or b"")
                if kind == HELLO.apid:
                    # From the peer, before any frame, it is a resend. Otherwise it is someone else, or a stray copy.
                    if sender == peer and not mode.signs_of_life():
                        self._welcome(sender, Answer.ACCEPTED, speed, window)
                    else:
                        self._welcome(sender, Answer.BUSY, speed)
                elif sender == peer and message is None:
                    raise ConnectionResetError("it closed the connection")
                elif sender == peer and kind == BYE.apid:
                    self._last_farewell = peer, encode(FAREWELL, **mode.measurements())
                    self._farewell_at = time.monotonic()
                    listener.send(*self._last_farewell)
                    return
                elif sender == peer:
                    answers = itertools.chain(answers, mode.take(kind, frame, message or b""))
            for answer in answers:
                listener.send(peer, answer)
            if mode.signs_of_life() != heard:
                heard, heard_at = mode.signs_of_life(), time.monotonic()
        raise TimeoutError(f"nothing heard for {self._timeout:g} s")
