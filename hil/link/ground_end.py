"""The ground's end of a lockstep link: send, wait, and send again."""

import time
from collections.abc import Callable
from typing import Any

from flightsw.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import AGAIN, BYE, DONE, FAREWELL, WELCOME
from ground.errors import InputError, RunError
from ground.framer import Frames
from ground.packets import decode, encode
from hil.link.address import Address
from hil.link.messages import DAMAGED, Scanner
from hil.link.opening import compare, hello
from hil.link.transport import Connection, connect

_FIRST_WAIT = 0.2
_SHORTEST_WAIT = 0.004
_LONGEST_WAIT = 1.0
_GOODBYE_TIMEOUT = 1.0
_QUANTILES = ("median", "p99", "worst")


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
        self._address, self._timeout = address, timeout
        self._scanner = Scanner(load, uplink=False)
        self._round_trip = _FIRST_WAIT / 4
        self._resent = 0
        self._last_frame = -1
        greeting = hello(load, speed)
        self._connection, reply = self._open(greeting, wrap)
        self.opening = greeting + reply
        self._check_welcome(load, decode(WELCOME, reply))

    def _open(self, greeting: bytes, wrap: Callable[[Connection], Connection]) -> tuple[Connection, bytes]:
        """Keeps knocking until the time-out, so that the two programs can be started in either order."""
        deadline = time.monotonic() + self._timeout
        while True:
            connection = None
            try:
                connection = self._connection = wrap(connect(self._address, self._scanner, self._timeout))
                return connection, self._request(greeting, WELCOME.apid, 0, max(deadline - time.monotonic(), 0.1))
            except OSError as error:
                if connection is not None:
                    connection.close()
                if time.monotonic() > deadline:
                    raise RunError(f"no flight computer answers at {self._address}: {_cause(error)}") from error
                time.sleep(_FIRST_WAIT / 4)

    def _check_welcome(self, load: Load, welcome: dict[str, Any]) -> None:
        answer, difference = compare(load, welcome)
        if answer == welcome["answer"] == Answer.ACCEPTED:
            return
        self.close()
        if answer != Answer.ACCEPTED:
            raise InputError(f"the flight computer at {self._address} does not match this scenario: {difference}")
        if welcome["answer"] == Answer.BUSY:
            raise RunError(f"the flight computer at {self._address} is busy with another peer")
        raise InputError(f"the flight computer at {self._address} cannot run at that speed")

    def _request(self, message: bytes, apid: int, frame: int, timeout: float) -> bytes:
        """Send until the reply that closes with this APID and frame number comes."""
        now = began = time.monotonic()
        wait = min(max(4 * self._round_trip, _SHORTEST_WAIT), _LONGEST_WAIT)
        hurried = False
        while True:
            sent = now
            self._connection.send(message)
            while (left := min(sent + wait, began + timeout) - now) > 0:
                reply = self._connection.receive(left)
                now = time.monotonic()
                if reply is None:
                    continue
                kind, number = self._scanner.identify(reply)
                if kind == apid and number == frame:
                    # After a resend the reply may be to either copy, but time since the last is a safe low guess.
                    self._round_trip += (now - sent - self._round_trip) / 8
                    return reply
                # Only once in a row, or each damaged copy would breed more copies.
                if kind in (DAMAGED, AGAIN.apid) and not hurried:
                    hurried = True
                    break
            else:
                hurried, wait = False, min(1.5 * wait, _LONGEST_WAIT)
            if now >= began + timeout:
                raise TimeoutError(f"no answer in {timeout:.3g} s")
            self._resent += 1

    def _lost(self, number: int, error: OSError) -> RunError:
        return RunError(f"the flight computer at {self._address} stopped at frame {number}: {_cause(error)}")

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        try:
            reply = self._request(frame, DONE.apid, number, self._timeout)
        except OSError as error:
            raise self._lost(number, error) from error
        self._last_frame = number
        return frame, reply

    def fly(self, frames: Frames, traffic: bytearray) -> None:
        for number, frame in frames:
            traffic += b"".join(self.exchange(number, frame))

    def _farewell(self) -> dict[str, Any]:
        """Empty if it never comes: the results are complete without it."""
        try:
            reply = self._request(encode(BYE, frame=self._last_frame), FAREWELL.apid, 0, _GOODBYE_TIMEOUT)
        except OSError:
            return {}
        finally:
            self.close()
        return decode(FAREWELL, reply)

    def finish(self) -> dict[str, Any]:
        resent, farewell = self._resent, self._farewell()
        found: dict[str, Any] = {"link": {"resent": resent}}
        if farewell:
            found["link"] |= {name: farewell[name] for name in ("repeated", "damaged")}
            found["frame_time"] = dict(zip(_QUANTILES, farewell["frame_time"], strict=True))
        return found

    def close(self) -> None:
        self._connection.close()


def _cause(error: OSError) -> str:
    return str(error.strerror or error).lower()
