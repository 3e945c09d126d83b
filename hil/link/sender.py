"""Prepared frames through any link's compiled exchange."""

import functools
from collections.abc import Callable
from typing import Final

import numpy as np

from flightsw.core.computer import copy_bytes
from flightsw.jit import entry
from flightsw.records import Array
from ground.telemetry.framer import Frames
from hil.link.interface import Exchange
from hil.link.messages import LARGEST_MESSAGE

TRAFFIC_BYTES: Final = 1 << 21
"""A burst ends when it has no room for another frame and reply."""


@functools.cache
def _loop_for(exchange: Exchange) -> Callable[..., tuple[int, int, bool]]:
    @entry
    def loop(
        context: tuple[Array, ...], numbers: Array, data: Array, bounds: Array, traffic: Array
    ) -> tuple[int, int, bool]:
        at = 0
        for k in range(len(numbers)):
            size = bounds[k + 1] - bounds[k]
            if at + size + LARGEST_MESSAGE > len(traffic):
                return k, at, False
            copy_bytes(traffic, at, data, bounds[k], size)
            replied = exchange(context, traffic, at, size, numbers[k])
            if replied < 0:
                return k, at, True
            at += size + replied
        return len(numbers), at, False

    return loop


class Sender:
    """`stalled` says that the last burst ended at a frame which the exchange could not finish."""

    def __init__(self) -> None:
        self._traffic = np.empty(TRAFFIC_BYTES, np.uint8)
        self.stalled = False

    def send(self, exchange: Exchange, context: tuple[Array, ...], frames: Frames, most: int) -> tuple[range, bytes]:
        """The numbers of the frames that ran, which are consecutive, and their traffic."""
        loop, first = _loop_for(exchange), int(frames.numbers[0]) if len(frames) else 0
        count, size, self.stalled = loop(context, frames.numbers[:most], frames.data, frames.bounds, self._traffic)
        return range(first, first + count), self._traffic[:size].tobytes()


def no_frames(exchange: Exchange, context: tuple[Array, ...], most: int) -> range:
    """A burst that only compiles the loop."""
    nothing = np.zeros(0, np.int64)
    return Sender().send(exchange, context, Frames(nothing, np.zeros(0, np.uint8), nothing), 0)[0]
