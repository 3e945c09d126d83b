"""A flight computer with a gyro, a star tracker and a sun sensor, fed by hand."""

import numpy as np
from helpers import EXAMPLES
from scipy.spatial.transform import Rotation

import hil
from flightsw.devices import AttitudeSensor, Gyro, VectorSensor
from flightsw.protocol import packets
from ground import load_scenario
from ground.telemetry.packets import encode, split_packets

RATE = np.array([0.002, -0.001, 0.003])
START = Rotation.from_rotvec([0.7, -1.9, 0.4])
SUN = np.array([0.6, 0.0, 0.8])
GYRO, TRACKER, SUN_SENSOR = 0, 1, 2


def bench_scenario(**settings):
    sun = {"kind": "vector", "noise": 1e-4, "direction": True, "reference": SUN}
    tracker = {"noise": 1e-4, "mount": [0, 0, 0, 1]}
    changes = {"flight.period": 1.0, "sensors.st2": False, "sensors.st1": tracker, "sensors.sun": sun}
    return load_scenario(EXAMPLES / "sentinel2a.toml", changes | settings)


def attitude(t):
    return START * Rotation.from_rotvec(RATE * t)


def readings(t):
    """Noise-free (packet, fields) for one second."""
    return [
        (Gyro.packet, {"sensor": GYRO, "rate": RATE}),
        (AttitudeSensor.packet, {"sensor": TRACKER, "q": attitude(t).as_quat()}),
        (VectorSensor.packet, {"sensor": SUN_SENSOR, "value": attitude(t).inv().apply(SUN)}),
    ]


def frame_bytes(number, *contents):
    """A whole frame. Each of `contents` is raw bytes, or (packet, fields) at the frame's time unless they say."""
    time_ns = number * 10**9
    parts = [c if isinstance(c, bytes) else encode(c[0], **{"time_ns": time_ns, **c[1]}) for c in contents]
    return b"".join(parts) + encode(packets.TICK, time_ns, number, frame=number, packets=len(parts))


class Bench:
    def __init__(self, **settings):
        self.scenario = bench_scenario(**settings)
        self.load = self.scenario.load
        self.computer = hil.boot(self.scenario)
        self.number = -1

    def frame(self, *contents):
        self.number += 1
        return split_packets(self.computer.step(frame_bytes(self.number, *contents)), self.load.packets)

    def fly(self, frames):
        return [self.frame(*readings(self.number + 1)) for _ in range(frames)][-1]
