"""The ground's end of a lockstep link: send, wait, and send again."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from flightsw.computer import copy_bytes
from flightsw.jit import entry
from flightsw.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import AGAIN, BYE, DONE, FAREWELL, WELCOME
from flightsw.records import Array
from ground.errors import InputError, RunError
from ground.framer import Frames
from ground.packets import decode, encode
from hil.link.address import Address
from hil.link.interface import Deliver
from hil.link.messages import DAMAGED, LARGEST_MESSAGE, Scanner, scan_message
from hil.link.opening import compare, hello
from hil.link.port import AVAILABLE, GLANCE, PORT, port_read, port_write
from hil.link.transport import Connection, connect

_FIRST_WAIT = 0.2
_SHORTEST_WAIT = 0.004
_LONGEST_WAIT = 1.0
_GOODBYE_TIMEOUT = 1.0
_DELIVERY_INTERVAL = 0.5
_BURST_BYTES = 1 << 20
_DONE = DONE.apid


class Traffic(contextlib.AbstractContextManager["Traffic"]):
    """Gathers traffic, and delivers it twice a second and on the way out, so that a kill loses little."""

    def __init__(self, deliver: Deliver) -> None:
        self._deliver = deliver
        self._pieces: list[bytes] = []
        self._delivered = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def add(self, piece: bytes) -> None:
        self._pieces.append(piece)
        if time.monotonic() > self._delivered + _DELIVERY_INTERVAL:
            self.__exit__()

    def __exit__(self, *failure: object) -> None:
        traffic, self._pieces = b"".join(self._pieces), []
        if traffic:
            self._deliver(traffic)
        self._delivered = time.monotonic()


@entry
def _burst(ports: Array, sizes: Array, numbers: Array, data: Array, bounds: Array, out: Array) -> tuple[int, int, bool]:
    """Exchange frames while all goes well. Returns how many, their bytes in `out`, and whether one more was sent."""
    port = ports[0]
    at = 0
    for k in range(len(numbers)):
        size = bounds[k + 1] - bounds[k]
        if at + size + LARGEST_MESSAGE > len(out) or not port_write(port, data[bounds[k] : bounds[k + 1]]):
            return k, at, False
        port_read(port, True)
        kind, end, frame = scan_message(port.content[: port.held], 0, port.held, sizes)
        if kind != _DONE or end != port.held or frame != numbers[k]:
            return k, at, True
        copy_bytes(out, at, data, bounds[k], size)
        copy_bytes(out, at + size, port.content[:end], 0, end)
        at += size + end
        port.held = 0
    return len(numbers), at, False


def compile_ground_end(load: Load) -> None:
    """So that it is done while the flight computer boots, and not while it waits."""
    sizes, none, data = Scanner(load, uplink=False).sizes, np.zeros(0, np.int64), np.zeros(0, np.uint8)
    if AVAILABLE:
        _burst(np.zeros(1, PORT), sizes, none, data, none, data)


class SocketLink:
    """`wrap` stands between this end and its connection: that is where link faults go."""

    def __init__(
        self,
        load: Load,
        address: Address,
        timeout: float,
        speed: float = 0.0,
        wrap: Callable[[Connection], Connection] = lambda connection: connection,
    ) -> None:
        self._load, self._address, self._timeout, self._speed = load, address, timeout, speed
        # In real time the frames come back too.
        self._scanner = Scanner(load, uplink=None if speed else False)
        self._round_trip = _FIRST_WAIT / 4
        self._resent = 0
        self._reply_bytes = WELCOME.size
        self._last_frame = -1
        self._lost = False
        greeting = hello(load, speed)
        self._connection, reply = self._open(greeting, wrap)
        self.opening = greeting + reply
        welcome = decode(WELCOME, reply)
        self._check_welcome(welcome)
        self.first_frame: int = welcome["time_ns"] // load.flight.period_ns
        self._begin()

    def _begin(self) -> None:
        self._out = np.empty(_BURST_BYTES, np.uint8)
        self._burst_frames = 1

    def _open(self, greeting: bytes, wrap: Callable[[Connection], Connection]) -> tuple[Connection, bytes]:
        """Keeps knocking until the time-out, so that the two programs can be started in either order."""
        deadline = time.monotonic() + self._timeout
        while True:
            connection = None
            try:
                connection = self._connection = wrap(connect(self._address, self._scanner, self._timeout))
                return connection, self._request(greeting, WELCOME.apid, 0, max(deadline - time.monotonic(), GLANCE))
            except OSError as error:
                if connection is not None:
                    connection.close()
                if time.monotonic() > deadline:
                    raise RunError(f"no flight computer answers at {self._address}: {_cause(error)}") from error
                time.sleep(_FIRST_WAIT / 4)

    def _check_welcome(self, welcome: dict[str, Any]) -> None:
        answer, difference = compare(self._load, welcome)
        if answer == welcome["answer"] == Answer.ACCEPTED:
            return
        self.close()
        if answer != Answer.ACCEPTED:
            raise InputError(f"the flight computer at {self._address} does not match this scenario: {difference}")
        if welcome["answer"] == Answer.BUSY:
            raise RunError(f"the flight computer at {self._address} is busy with another peer")
        raise InputError(f"the flight computer at {self._address} cannot run in real time at speed {self._speed:g}")

    def _request(self, message: bytes, apid: int, frame: int, timeout: float, sent_already: bool = False) -> bytes:
        """Send until the reply that closes with this APID and frame number comes."""
        now = began = time.monotonic()
        # On a serial line, copies sent sooner than the line can carry them would only queue behind each other.
        shortest = _SHORTEST_WAIT + self._address.wire_time(len(message) + self._reply_bytes)
        longest = _LONGEST_WAIT + self._address.wire_time(len(message) + self._load.flight.downlink_bytes)
        wait = min(max(4 * self._round_trip, shortest), longest)
        hurried = False
        while True:
            sent = now
            if not sent_already:
                self._connection.send(message)
            while (left := min(sent + wait, began + timeout) - now) > 0:
                reply = self._connection.receive(left)
                now = time.monotonic()
                if reply is None:
                    continue
                kind, number = self._scanner.identify(reply)
                if kind == apid and number == frame:
                    # After a resend the reply may be to either copy; the time since the last is the low guess.
                    self._round_trip += (now - sent - self._round_trip) / 8
                    self._reply_bytes = len(reply)
                    return reply
                # Only once in a row, or each damaged copy would breed more copies.
                if kind in (DAMAGED, AGAIN.apid) and not hurried:
                    hurried = True
                    break
            else:
                hurried, wait = False, min(1.5 * wait, longest)
            if now >= began + timeout:
                raise TimeoutError(f"no answer in {timeout:.3g} s")
            sent_already = False
            self._resent += 1

    @contextlib.contextmanager
    def _naming_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> RunError:
        self._lost = True
        where = f"after frame {self._last_frame}" if self._last_frame >= 0 else "before its first frame"
        return RunError(f"the flight computer at {self._address} stopped {where}: {_cause(error)}")

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        try:
            reply = self._request(frame, _DONE, number, self._timeout)
        except OSError as error:
            raise self._failure(error) from error
        self._last_frame = number
        return frame, reply

    def _try_burst(self, frames: Frames, first: int, traffic: Traffic) -> tuple[int, bool]:
        """How many frames the compiled loop exchanged, and whether it has sent the next."""
        numbers, outcome, began = frames.numbers[first : first + self._burst_frames], [(0, 0, False)], time.monotonic()

        def loop(port: Array) -> None:
            outcome[0] = _burst(port, self._scanner.sizes, numbers, frames.data, frames.bounds[first:], self._out)

        self._connection.lend(loop)
        count, size, sent = outcome[0]
        if count:
            self._last_frame = int(numbers[count - 1])
            # Sized to last about a glance, so that a slow peer cannot keep Ctrl-C waiting.
            self._round_trip = (time.monotonic() - began) / count
            self._burst_frames = int(min(max(GLANCE / self._round_trip, 1), 16 * self._burst_frames, _BURST_BYTES))
            traffic.add(self._out[:size].tobytes())
        return count, sent

    def fly(self, frames: Frames, deliver: Deliver) -> None:
        with self._naming_failure(), Traffic(deliver) as traffic:
            k = 0
            while k < len(frames):
                count, sent = self._try_burst(frames, k, traffic)
                k += count
                if sent or not count:
                    number, frame = frames[k]
                    traffic.add(frame + self._request(frame, _DONE, number, self._timeout, sent))
                    self._last_frame = number
                    k += 1

    def settle(self, deliver: Deliver) -> None:
        """In lockstep nothing is ever outstanding."""

    def finish(self) -> dict[str, Any]:
        """Without a farewell the results are still complete, and only the host's measurements are missing."""
        resent, found = self._resent, dict[str, Any](link={})
        with contextlib.closing(self), contextlib.suppress(OSError):
            if not self._lost:
                reply = self._request(encode(BYE, frame=self._last_frame), FAREWELL.apid, 0, _GOODBYE_TIMEOUT)
                found = self._findings(decode(FAREWELL, reply))
        found["link"]["resent"] = resent
        return found

    def _findings(self, farewell: dict[str, Any]) -> dict[str, Any]:
        counts = {name: farewell[name] for name in ("repeated", "damaged")}
        return {"link": counts, "frame_time": self._quantiles(farewell["frame_time"])}

    @staticmethod
    def _quantiles(times: Sequence[float]) -> dict[str, float]:
        return dict(zip(("median", "p99", "worst"), times, strict=True))

    def close(self) -> None:
        self._connection.close()


def _cause(error: OSError) -> str:
    return str(error.strerror or error).lower()
