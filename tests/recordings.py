"""Runs of the built-in scenarios, kept as packets, for tests that feed the same frames to something else."""

import dataclasses
import functools
from types import SimpleNamespace

from flightsw.core.load import Load, Slot
from flightsw.core.task import NoOptions
from flightsw.plugin import task
from flightsw.protocol.definition import APID_MASK, PRIMARY_BYTES
from flightsw.protocol.packets import DONE, TICK
from flightsw.records import record
from ground import load_scenario
from ground.scenario.document import built_in_names, read_document
from hil.flying.runner import Route, fly, make_world
from hil.link.opening import hello, welcome

BUILT_IN_LOADS = [(name, estimator) for name in built_in_names() for estimator in read_document(name)["estimators"]]


@dataclasses.dataclass
class Recording:
    load: Load
    frames: list[bytes]
    replies: list[bytes]

    def content(self, count=None):
        """The first `count` frames, as `packets.ccsds` would hold them."""
        pairs = zip(self.frames[:count], self.replies[:count], strict=True)
        return hello(self.load) + welcome(self.load) + b"".join(frame + reply for frame, reply in pairs)


def record_run(scenario):
    batches, messages = [], []
    fly(scenario, make_world, Route("direct"), [SimpleNamespace(add=lambda batch: batches.append(batch.traffic))])
    traffic, start, at = b"".join(batches), 0, 0
    while at < len(traffic):
        apid = int.from_bytes(traffic[at : at + 2]) & APID_MASK
        at += int.from_bytes(traffic[at + 4 : at + 6]) + PRIMARY_BYTES + 1
        if apid in (TICK.apid, DONE.apid):
            messages.append(traffic[start:at])
            start = at
    return Recording(scenario.load, messages[::2], messages[1::2])


@functools.cache
def whole_run(name, estimator=None):
    return record_run(load_scenario(name, estimator=estimator))


@functools.cache
def short_run(name, estimator=None, frames=1200):
    scenario = load_scenario(name, estimator=estimator)
    return record_run(load_scenario(name, {"duration": frames * scenario.flight.period}, estimator=estimator))


def load_with(step, **state):
    """The lst load with one more task, which has not been through the audit that plug-ins get."""
    scenario = load_scenario("lst")
    slot = Slot("extra", task(state=record(**state))(step), NoOptions())
    return Load(scenario.load.vehicle, scenario.estimators, {**scenario.tasks, "extra": slot})
