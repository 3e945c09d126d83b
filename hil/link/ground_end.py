"""The ground's end of a lockstep link: send, wait, and send again."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.jit.wire import copy_bytes
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import AGAIN, BYE, DONE, FAREWELL, WELCOME
from flightsw.records import Array
from ground.data.errors import InputError, RunError
from ground.telemetry.packets import decode, encode
from hil.link.address import Address
from hil.link.durations import named_quantiles
from hil.link.interface import Burst, Link
from hil.link.messages import DAMAGED, Scanner, scan_message
from hil.link.opening import ONE_FRAME, Window, compare, hello, without_grant
from hil.link.raw_socket import AVAILABLE, POLL_INTERVAL, RAW_SOCKET, socket_read, socket_write
from hil.link.transport import Connection, connect

_FIRST_WAIT = 0.2
_SHORTEST_WAIT = 0.004
_LONGEST_WAIT = 1.0
_GOODBYE_TIMEOUT = 1.0
_LONGEST_BURST = 100_000
_DONE = DONE.apid


@entry
def _exchange(context: tuple[Array, ...], traffic: Array, at: int, size: int, number: int) -> int:
    raw = context[0][0]
    if not socket_write(raw, traffic[at : at + size]):
        return -1
    raw.unanswered = 1
    socket_read(raw, True)
    kind, end, frame = scan_message(raw.content[: raw.held], 0, raw.held, context[1])
    if kind != _DONE or end != raw.held or frame != number:
        return -1
    copy_bytes(traffic, at + size, raw.content[:end], 0, end)
    raw.held = raw.unanswered = 0
    return end


def compile_burst(load: Load, burst: Burst) -> None:
    """Compile a burst, with no frames, while the flight computer boots and not while it waits."""
    sizes = Scanner(load, uplink=False).sizes
    if AVAILABLE:
        burst(_exchange, (np.zeros(1, RAW_SOCKET), sizes), 0)


class SocketLink(Link):
    """`wrap` stands between this end and its connection: that is where link faults go."""

    delivery_interval = 0.5

    def __init__(
        self,
        load: Load,
        address: Address,
        timeout: float,
        speed: float = 0.0,
        wrap: Callable[[Connection], Connection] = lambda connection: connection,
        window: Window = ONE_FRAME,
    ) -> None:
        self._load, self._address, self._timeout, self._speed = load, address, timeout, speed
        # In real time the frames come back too.
        self._scanner = Scanner(load, uplink=None if speed else False)
        self._round_trip = _FIRST_WAIT / 4
        self._resent, self._burst_frames = 0, 1
        self._reply_bytes = WELCOME.size
        self._last_frame = -1
        self._lost = self._already_sent = False
        self._connection, reply = self._open(hello(load, speed, window), wrap)
        reply, self._granted = without_grant(reply, window)
        self.opening = hello(load, speed) + reply
        welcome = decode(WELCOME, reply)
        self._check_welcome(welcome)
        self.first_frame: int = welcome["time_ns"] // load.flight.period_ns

    def _open(self, greeting: bytes, wrap: Callable[[Connection], Connection]) -> tuple[Connection, bytes]:
        """Keeps knocking until the time-out, so that the two programs can be started in either order."""
        deadline = time.monotonic() + self._timeout
        while True:
            connection = None
            try:
                connection = self._connection = wrap(connect(self._address, self._scanner, self._timeout))
                return connection, self._request(
                    greeting, WELCOME.apid, 0, max(deadline - time.monotonic(), POLL_INTERVAL)
                )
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

    def _request(self, message: bytes, apid: int, frame: int, timeout: float) -> bytes:
        """Send until the reply that closes with this APID and frame number comes."""
        now = began = time.monotonic()
        # On a serial line, copies sent sooner than the line can carry them would only queue behind each other.
        shortest = _SHORTEST_WAIT + self._address.wire_time(len(message) + self._reply_bytes)
        longest = _LONGEST_WAIT + self._address.wire_time(len(message) + self._load.flight.downlink_bytes)
        wait = min(max(4 * self._round_trip, shortest), longest)
        resent_early = False
        while True:
            sent = now
            # A copy of what a burst has just sent would draw a second reply, and that would stall the next burst.
            if not self._already_sent:
                self._connection.send(message)
            self._already_sent = False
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
                if kind in (DAMAGED, AGAIN.apid) and not resent_early:
                    resent_early = True
                    break
            else:
                resent_early, wait = False, min(1.5 * wait, longest)
            if now >= began + timeout:
                raise TimeoutError(f"no answer in {timeout:.3g} s")
            self._resent += 1

    @contextlib.contextmanager
    def _naming_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._lost = True
            where = f"after frame {self._last_frame}" if self._last_frame >= 0 else "before its first frame"
            raise RunError(f"the flight computer at {self._address} stopped {where}: {_cause(error)}") from error

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        with self._naming_failure():
            reply = self._request(frame, _DONE, number, self._timeout)
        self._last_frame = number
        return frame, reply

    def run_compiled(self, burst: Burst) -> None:
        ran, began = [range(0)], time.monotonic()

        def loop(raw: Array) -> None:
            ran[0] = burst(_exchange, (raw, self._scanner.sizes), self._burst_frames)
            self._already_sent = bool(raw[0].unanswered)

        self._connection.run_compiled(loop)
        if ran[0]:
            self._last_frame = ran[0][-1]
            # Sized to last about one poll interval, so that a slow peer cannot keep Ctrl-C waiting.
            self._round_trip = (time.monotonic() - began) / len(ran[0])
            self._burst_frames = int(
                min(max(POLL_INTERVAL / self._round_trip, 1), 16 * self._burst_frames, _LONGEST_BURST)
            )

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
        return {"link": counts, "frame_time": named_quantiles(farewell["frame_time"])}

    def close(self) -> None:
        self._connection.close()


def _cause(error: OSError) -> str:
    return str(error.strerror or error).lower()
