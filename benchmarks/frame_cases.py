"""Whole frames of a simulated run, in a compiled loop with no timing probe."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

import hil
from flightsw.core.computer import internals, run_uplink
from flightsw.devices import VectorSensor
from flightsw.jit import entry
from flightsw.jit.wire import copy_bytes
from flightsw.protocol.packets import DONE, TICK
from ground import Scenario, load_scenario
from ground.data.tables import QUATERNION, stack
from ground.telemetry.packets import index_packets, read_only_bytes
from hil.flying.runner import Route, fly, make_world


@dataclass
class Recording:
    """Frame k is frames[bounds[k]:bounds[k + 1]]."""

    scenario: Scenario
    frames: np.ndarray
    bounds: np.ndarray
    replies: bytes
    reply_sizes: np.ndarray


class _WithReferences:
    """A world whose vector readings come with their references, as a log's may."""

    def __init__(self, scenario):
        self._world, self._sensors, self._random = make_world(scenario), scenario.sensors, np.random.default_rng(0)
        self.frame_count, self.findings = self._world.frame_count, self._world.findings

    def segments(self):
        for segment in self._world.segments():
            channels = dict(segment.channels)
            for name, channel in channels.items():
                if isinstance(sensor := self._sensors[name], VectorSensor) and len(channel):
                    rows = np.searchsorted(segment.truth["time_ns"], channel.time_ns)
                    noisy = channel.values + sensor.axis_noise * self._random.standard_normal(channel.values.shape)
                    references = Rotation.from_quat(stack(segment.truth, QUATERNION)[rows]).apply(noisy)
                    channels[name] = replace(channel, references=references)
            yield replace(segment, channels=channels)


class _Tap(list):
    def add(self, batch):
        self.append(batch.traffic)


@functools.cache
def record_run(name, given_references=False):
    scenario, tap = load_scenario(name), _Tap()
    summary = fly(scenario, _WithReferences if given_references else make_world, Route(), [tap])
    assert not any(sensor.get("rejected") for sensor in summary["sensors"].values())
    traffic = b"".join(tap)
    starts, apids, sizes = index_packets(read_only_bytes(traffic))
    ends = (starts + sizes)[(apids == TICK.apid) | (apids == DONE.apid)]
    messages = [traffic[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    lengths = np.array([len(message) for message in messages])
    frames = np.frombuffer(bytearray().join(messages[::2]), np.uint8)
    return Recording(scenario, frames, np.cumsum([0, *lengths[::2]]), b"".join(messages[1::2]), lengths[1::2].copy())


@entry
def _run_frames(bus, wiring, probe, frames, bounds, out):
    """Each reply is copied out, as a transport would: to its own place if `out` has room for all."""
    at = 0
    for k in range(len(bounds) - 1):
        size = run_uplink(bus[0], wiring[0], probe[0], frames, bounds[k], bounds[k + 1])
        at = at if at + size <= len(out) else 0
        copy_bytes(out, at, bus[0].downlink.content, 0, size)
        at += size


def frame_runner(recording):
    """`run()` boots and flies every frame. It has been seen to give the recorded replies."""
    computer = hil.boot(recording.scenario)
    image, scratch = computer.arena.copy(), np.zeros(8192, np.uint8)

    def run(out=scratch):
        computer.arena[:] = image
        _run_frames(*internals(computer), recording.frames, recording.bounds, out)

    run(replies := np.zeros(len(recording.replies), np.uint8))
    assert replies.tobytes() == recording.replies
    return run
