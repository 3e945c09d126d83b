"""The flight computer in this process: the same packets, and no socket."""

import sys
from typing import Any

import numpy as np

from flightsw.core.computer import FlightComputer, internals, next_frame, run_uplink
from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.jit.wire import copy_bytes
from flightsw.records import Array
from hil.link.durations import DURATIONS, add_duration, median_p99_worst, named_quantiles, start_clock
from hil.link.interface import Burst, Link
from hil.link.messages import LARGEST_MESSAGE
from hil.link.opening import hello, welcome


@entry
def _exchange(context: tuple[Array, ...], traffic: Array, at: int, size: int, number: int) -> int:
    bus, probe = context[0][0], context[2][0]
    replied = run_uplink(bus, context[1][0], probe, traffic, at, at + size)
    copy_bytes(traffic, at + size, bus.downlink.content, 0, replied)
    if probe.clock:
        add_duration(context[3][0], probe.total_ns, number)
    return replied


class DirectLink(Link):
    def __init__(self, load: Load, image: Array | None = None, timed: bool = True) -> None:
        self.computer = FlightComputer(load)
        if image is not None:
            self.computer.arena[:] = image
        self.opening = hello(load) + welcome(load, first_frame=next_frame(self.computer))
        self._durations = np.zeros(1, DURATIONS)
        self._context = (*internals(self.computer), self._durations)
        self._traffic = np.empty(2 * LARGEST_MESSAGE, np.uint8)
        if timed:
            start_clock(self._context[2][0])

    def run_compiled(self, burst: Burst) -> None:
        burst(_exchange, self._context, sys.maxsize)

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        self._traffic.data[: len(frame)] = frame
        size = _exchange(self._context, self._traffic, 0, len(frame), number)
        return frame, self._traffic[len(frame) : len(frame) + size].tobytes()

    def finish(self) -> dict[str, Any]:
        return {"frame_time": named_quantiles(median_p99_worst(self._durations[0]))}
