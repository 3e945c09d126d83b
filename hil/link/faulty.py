"""Link faults: a connection that loses, repeats, reorders, delays and corrupts, in both directions."""

import time
from collections.abc import Sequence

import numpy as np

from flightsw.protocol.definition import APID_MASK, HEADER_BYTES, PRIMARY_BYTES
from flightsw.protocol.packets import TICK
from ground.scenario.faults import LINK_FAULTS, Fault, seeded
from hil.link.transport import Connection

_MOST_FLIPS = 3
_LONGEST_NAP = 0.001


class _Direction:
    """Messages on their way. A reordered one is held until the next has passed it."""

    def __init__(self, faults: list[tuple[Fault, np.random.Generator]]) -> None:
        self._faults = faults
        self._travelling: list[tuple[float, bytes]] = []
        self._held: list[bytes] = []

    def put(self, message: bytes, time_ns: int) -> None:
        copies, arrival, overtaken = [message], time.monotonic(), False
        for fault, random in self._faults:
            if not (fault.covers(time_ns) and random.random() < fault.rate):
                continue
            if fault.kind == "loss":
                copies = []
            elif fault.kind == "duplication":
                copies = copies * 2
            elif fault.kind == "corruption":
                copies = [_corrupt(copy, random) for copy in copies]
            elif fault.kind == "delay":
                arrival += float(np.asarray(fault.size))
            else:
                overtaken = True
        if overtaken:
            self._held += copies
        elif copies:
            self._travelling += [(arrival, copy) for copy in (*copies, *self._held)]
            self._travelling.sort(key=lambda item: item[0])
            self._held = []

    def arrived(self) -> bytes | None:
        return self._travelling.pop(0)[1] if self._travelling and self._travelling[0][0] <= time.monotonic() else None

    @property
    def busy(self) -> bool:
        return bool(self._travelling)


def _corrupt(message: bytes, random: np.random.Generator) -> bytes:
    damaged = bytearray(message)
    for bit in random.choice(8 * len(message), random.integers(1, _MOST_FLIPS + 1), replace=False):
        damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


class FaultyConnection(Connection):
    """The draws are seeded, but which message gets which also depends on when resends fall due."""

    def __init__(self, connection: Connection, faults: Sequence[Fault], seed: int) -> None:
        self._connection = connection
        drawn = seeded(faults, LINK_FAULTS, seed)
        self._up, self._down = (_Direction([(fault, random.spawn(1)[0]) for fault, random in drawn]) for _ in range(2))
        self._time_ns = 0

    def send(self, message: bytes) -> None:
        closing = message[-TICK.size :]
        if int.from_bytes(closing[:2]) & APID_MASK == TICK.apid:
            self._time_ns = int.from_bytes(closing[PRIMARY_BYTES:HEADER_BYTES], signed=True)
        self._up.put(message, self._time_ns)
        self._flush()

    def _flush(self) -> None:
        while (message := self._up.arrived()) is not None:
            self._connection.send(message)

    def receive(self, timeout: float) -> bytes | None:
        deadline = time.monotonic() + timeout
        while (message := self._down.arrived()) is None:
            self._flush()
            left = max(deadline - time.monotonic(), 0.0)
            received = self._connection.receive(min(left, _LONGEST_NAP) if self._up.busy or self._down.busy else left)
            if received:
                self._down.put(received, self._time_ns)
            elif received is not None or not left:
                return received
        return message

    def close(self) -> None:
        self._connection.close()
