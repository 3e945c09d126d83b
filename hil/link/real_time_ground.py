"""The ground's end of a real-time link: deliver readings a little early, and record what was consumed."""

import math
import time
from collections.abc import Iterator
from typing import Any

from flightsw.protocol.definition import CRC_BYTES
from flightsw.protocol.packets import DONE, RECALL, TICK
from ground.telemetry.packets import encode
from hil.link.deliveries import Deliveries
from hil.link.durations import named_quantiles
from hil.link.ground_end import SocketLink
from hil.link.interface import Burst
from hil.link.real_time_flight import HISTORY, QUEUE

# Seconds by which deliveries run ahead. It covers the ground's pauses to simulate and to write.
_LEAD = 0.5
_RECALL_INTERVAL = 0.02
_MOST_RECALLED = 64
_LEADS_TO_WAIT = 4
_FRAMES_OF_GRACE = 2
_REPORT_AT = -1 - CRC_BYTES


class RealTimeLink(SocketLink):
    """The ground keeps no clock of its own: the flight computer's replies pace it."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._period = self._load.flight.period / self._speed
        self._lead = min(max(math.ceil(_LEAD / self._period), 2), QUEUE // 2)
        self._parts: dict[tuple[int, int], bytes] = {}
        self._next: int | None = None
        self._newest = self._awaited = self._first_missing = -1
        self._last_delivery, self._last_sent, self._last_reported = b"", -1, -1
        self._heard = self._recalled = time.monotonic()
        self._deliveries = Deliveries(self._load)
        self._unconfirmed, self._resend_after = b"", 0
        self._commanded = -1  # The last frame that consumed commands.

    def _deliver(self, number: int, frame: bytes) -> None:
        if self._next is None:
            self._next, self._newest, self._heard = number, number - 1, time.monotonic()
        commands, frame = self._deliveries.split(frame)
        if commands:
            # One lot at a time, or commands sent again could be carried out after later ones.
            self._confirm_commands()
            self._unconfirmed = commands
            self._send_commands(number)
        self._connection.send(frame)
        self._last_delivery, self._last_sent = frame, number
        # A late delivery goes into whichever frame runs next.
        self._awaited = number if number > self._newest else self._newest + 2

    def _send_commands(self, behind: int) -> None:
        """They queue behind the deliveries up to this frame's, and are lost if the frames after it are without them."""
        self._connection.send(self._unconfirmed)
        self._resend_after = max(behind, self._newest) + _FRAMES_OF_GRACE

    def _confirm_commands(self) -> None:
        while self._unconfirmed:
            self._listen()

    def _listen(self, timeout: float = _RECALL_INTERVAL) -> bool:
        """Take in one message, if one comes, and ask again for any that went missing."""
        assert self._next is not None
        message = self._connection.receive(timeout)
        now = time.monotonic()
        kind, number = self._scanner.identify(message) if message else (0, 0)
        if kind in (TICK.apid, DONE.apid):
            self._heard, self._newest = now, max(self._newest, number)
            if number >= self._next:
                self._parts[kind, number] = message or b""
        if self._unconfirmed and kind == TICK.apid and self._unconfirmed[: -TICK.size] in (message or b""):
            self._unconfirmed, self._commanded = b"", number
        while self._first_missing < self._next or self._has(self._first_missing):
            self._first_missing = max(self._first_missing + 1, self._next)
        if self._unconfirmed and self._first_missing > self._resend_after:
            self._send_commands(self._last_sent)
            self._resent += 1
        if now > self._heard + self._timeout + 2 * self._period:
            raise TimeoutError(f"no answer in {self._timeout:.3g} s")
        if self._newest - self._next >= HISTORY:
            raise TimeoutError("it has run too far ahead for the ground to record; lower --speed")
        if now > self._recalled + _RECALL_INTERVAL:
            self._recalled = now
            self._recall(self._first_missing, silent=now > self._heard + 2 * self._period + _LEAD)
        return message is not None

    def _recall(self, first: int, silent: bool) -> None:
        missing = [n for n in range(first, min(self._newest, first + _MOST_RECALLED)) if not self._has(n)]
        if missing:
            self._connection.send(encode(RECALL, frame=missing[0], count=missing[-1] - missing[0] + 1))
            self._resent += 1
        elif silent:
            # The clock starts with the first delivery to arrive, and perhaps none has.
            self._connection.send(self._last_delivery)

    def _has(self, number: int) -> bool:
        return (TICK.apid, number) in self._parts and (DONE.apid, number) in self._parts

    def _pop(self) -> tuple[bytes, bytes]:
        assert self._next is not None
        self._last_frame, self._next = self._next, self._next + 1
        consumed = self._parts.pop((TICK.apid, self._last_frame))
        if consumed[_REPORT_AT]:
            self._last_reported = self._last_frame
        return consumed, self._parts.pop((DONE.apid, self._last_frame))

    def _collect(self, until: int) -> Iterator[bytes]:
        while self._next is not None and self._next <= until and self._has(self._next):
            yield b"".join(self._pop())

    def post(self, number: int, frame: bytes) -> Iterator[bytes]:
        with self._naming_failure():
            while self._next is not None and number > self._newest + self._lead:
                self._listen()
                yield from self._collect(number - 1)
            self._deliver(number, frame)

    def outstanding(self) -> Iterator[bytes]:
        with self._naming_failure():
            self._confirm_commands()
            while self._next is not None and self._next <= self._commanded:
                self._listen(0.0 if self._has(self._next) else _RECALL_INTERVAL)
                yield from self._collect(self._commanded)
            if self._next is None or self._next > self._awaited:
                return
            # Only with the backlog read is it known how far the flight computer has got.
            for _ in range(2 * HISTORY):
                if not self._listen(0.0):
                    break
                yield from self._collect(self._awaited)
            if self._newest >= self._awaited:
                self._awaited = self._newest + 2
            # A batch's last delivery asks for a report, and the frame that consumes it shows that. It may be lost.
            given_up = self._awaited + _LEADS_TO_WAIT * self._lead
            while self._next <= self._awaited:
                self._listen(0.0 if self._has(self._next) else _RECALL_INTERVAL)
                yield from self._collect(self._awaited)
                if self._last_reported < self._last_sent and self._awaited < self._next <= given_up:
                    self._awaited = self._next

    def run_compiled(self, burst: Burst) -> None:
        """In real time a reply does not follow its frame at once."""

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        with self._naming_failure():
            self._deliver(number, frame)
            self._awaited = number
            while not self._has(number):
                self._listen()
            return self._pop()

    def _findings(self, farewell: dict[str, Any]) -> dict[str, Any]:
        counts = {name: farewell[name] for name in ("missed", "slips", "overruns", "dropped")}
        real_time = {"speed": self._speed, "lateness": named_quantiles(farewell["lateness"]), **counts}
        return super()._findings(farewell) | {"real_time": real_time}
