"""The frames and replies of a simulated run."""

import functools
import itertools

from flightsw.protocol.packets import DONE, TICK
from ground import load_scenario
from ground.telemetry.packets import index_packets, read_only_bytes
from hil.flying.runner import Route, fly, make_world


class _Tap:
    def __init__(self):
        self.traffic = b""

    def add(self, batch):
        self.traffic += batch.traffic


def split_traffic(traffic):
    """(frame, reply) pairs."""
    starts, apids, sizes = index_packets(read_only_bytes(traffic))
    ends = [0, *(starts + sizes)[(apids == TICK.apid) | (apids == DONE.apid)].tolist()]
    messages = [traffic[start:end] for start, end in itertools.pairwise(ends)]
    return list(zip(messages[::2], messages[1::2], strict=True))


@functools.cache
def recorded(name, frames=600):
    """A built-in scenario cut to about this many frames, and its (frame, reply) pairs."""
    scenario = load_scenario(name, {"duration": frames * load_scenario(name).flight.period})
    tap = _Tap()
    fly(scenario, make_world, Route(), [tap])
    return scenario, split_traffic(tap.traffic)
