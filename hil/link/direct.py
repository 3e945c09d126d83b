"""The flight computer in this process: the same packets, and no socket."""

from typing import Any

import numpy as np

from flightsw.computer import FlightComputer, copy_bytes, internals, next_frame, run_uplink
from flightsw.jit import entry, shape
from flightsw.load import Load
from flightsw.records import Array
from ground.framer import Frames
from hil.durations import DURATIONS, add_duration, median_p99_worst, start_clock
from hil.link.interface import Deliver
from hil.link.opening import hello, welcome

_TRAFFIC_BYTES = 1 << 21


@entry
def _run_frames(
    buses: Array, wiring: Array, probe: Array, data: Array, bounds: Array, traffic: Array, durations: Array
) -> tuple[int, int]:
    """Run frames until they end or `traffic` is full. Returns how many ran, and the bytes that they left."""
    bus = buses[0]
    at = 0
    for k in range(len(bounds) - 1):
        size = bounds[k + 1] - bounds[k]
        if at + size + shape(bus.downlink.content)[0] > len(traffic):
            return k, at
        copy_bytes(traffic, at, data, bounds[k], size)
        replied = run_uplink(bus, wiring[0], probe[0], data, bounds[k], bounds[k + 1])
        copy_bytes(traffic, at + size, bus.downlink.content, 0, replied)
        at += size + replied
        add_duration(durations[0], probe[0].total_ns, bus.frame)
    return len(bounds) - 1, at


class DirectLink:
    def __init__(self, load: Load, image: Array | None = None) -> None:
        self.computer = FlightComputer(load)
        if image is not None:
            self.computer.arena[:] = image
        self.opening = hello(load) + welcome(load, first_frame=next_frame(self.computer))
        self._internals = internals(self.computer)
        self._traffic = np.empty(_TRAFFIC_BYTES, np.uint8)
        self._durations = np.zeros(1, DURATIONS)
        start_clock(self._internals[2][0])

    def fly(self, frames: Frames, deliver: Deliver) -> None:
        bounds = frames.bounds
        while len(bounds) > 1:
            ran, size = _run_frames(*self._internals, frames.data, bounds, self._traffic, self._durations)
            deliver(self._traffic[:size].tobytes())
            bounds = bounds[ran:]

    def settle(self, deliver: Deliver) -> None:
        """Nothing is ever outstanding."""

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        data, bounds = np.frombuffer(bytearray(frame), np.uint8), np.array((0, len(frame)))
        _, size = _run_frames(*self._internals, data, bounds, self._traffic, self._durations)
        return frame, self._traffic[len(frame) : size].tobytes()

    def finish(self) -> dict[str, Any]:
        return {"frame_time": dict(zip(("median", "p99", "worst"), median_p99_worst(self._durations[0]), strict=True))}
