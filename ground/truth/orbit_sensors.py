"""Gyros, vector sensors and attitude sensors on a body in orbit.

Each draws the same random numbers for a frame however the run is cut into segments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.devices import Gyro, MountedSensor, VectorSensor
from flightsw.records import Array
from ground.data.readings import Channel
from ground.scenario.worlds.orbit import Head, SensorTruth


@dataclass(frozen=True)
class Motion:
    """The body at the ends of consecutive frames. `rate` is the mean over each frame, in body axes."""

    frames: Array
    time_ns: Array
    states: Array
    attitude: Rotation
    rate: Array


Target: TypeAlias = Callable[[Motion], tuple[Array, Array]]
"""What a vector sensor senses: inertial vectors (n, 3), and whether each is there to be seen."""


class Instrument:
    """By itself, an attitude sensor."""

    def __init__(self, sensor: MountedSensor, truth: SensorTruth, period: float, random: np.random.Generator) -> None:
        self._truth, self._period, self._random = truth, period, random
        self._mount = Rotation.from_quat(sensor.mount)
        self._noise = np.asarray(sensor.noise if truth.noise is None else truth.noise)

    def sense(self, motion: Motion) -> Channel:
        error = self._truth.bias + self._noise * self._random.standard_normal((len(motion.frames), 3))
        readings = motion.attitude * self._mount * Rotation.from_rotvec(error)
        return Channel(motion.time_ns, readings.as_quat())[motion.frames % self._truth.every == 0]


class GyroInstrument(Instrument):
    """The bias is a random walk, and a reading holds its exact mean over the frame (Farrenkopf's model)."""

    def __init__(self, sensor: Gyro, truth: SensorTruth, period: float, random: np.random.Generator) -> None:
        super().__init__(sensor, truth, period, random)
        self._walk = sensor.bias_walk if truth.bias_walk is None else truth.bias_walk
        self._bias = np.array([truth.bias])

    @property
    def body_bias(self) -> Array:
        """At the frames last sensed."""
        return np.asarray(self._mount.apply(self._bias))

    def sense(self, motion: Motion) -> Channel:
        walk, white = self._random.standard_normal((len(motion.frames), 2, 3)).transpose(1, 0, 2)
        running = motion.frames > 0
        steps = self._walk * math.sqrt(self._period) * walk * running[:, None]
        self._bias = np.cumsum(np.vstack([self._bias[-1], steps]), axis=0)[1:]
        spread = np.sqrt(self._noise**2 / self._period + self._walk**2 * self._period / 12)
        readings = self._mount.apply(motion.rate, inverse=True) + self._bias - steps / 2 + spread * white
        return Channel(motion.time_ns, readings)[running]


class VectorInstrument(Instrument):
    def __init__(
        self,
        sensor: VectorSensor,
        truth: SensorTruth,
        period: float,
        random: np.random.Generator,
        target: Target,
        with_references: bool,
    ) -> None:
        super().__init__(sensor, truth, period, random)
        self._direction, self._target, self._with_references = sensor.direction, target, with_references
        self._wander = random.standard_normal((1, 3))

    def _correlated(self, white: Array) -> Array:
        """A Gauss-Markov process of unit variance."""
        from scipy.signal import lfilter

        kept = math.exp(-self._period / self._truth.correlation_time)
        self._wander = lfilter([math.sqrt(1 - kept**2)], [1, -kept], white, axis=0, zi=kept * self._wander[-1:])[0]
        return self._wander

    def sense(self, motion: Motion) -> Channel:
        truth = self._truth
        slow, white = self._random.standard_normal((len(motion.frames), 2, 3)).transpose(1, 0, 2)
        references, present = self._target(motion)
        inertial = _unit(references) if self._direction else references
        if truth.correlated_noise:
            inertial = inertial + truth.correlated_noise * self._correlated(slow)
        exact = self._mount.apply(motion.attitude.apply(inertial, inverse=True), inverse=True)
        readings = exact + truth.bias + self._noise * white
        seen = present & (motion.frames % truth.every == 0)
        if truth.heads:
            seen &= np.any([_in_view(head, exact) for head in truth.heads], axis=0)
        readings = _unit(readings) if self._direction else readings
        return Channel(motion.time_ns, readings, references if self._with_references else None)[seen]


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _in_view(head: Head, vectors: Array) -> Array:
    boresight = _unit(np.array(head.boresight))
    if head.side is None:
        across = np.linalg.norm(np.cross(vectors, boresight), axis=1)
    else:
        first = _unit(np.cross(boresight, head.side))
        across = np.maximum(np.abs(vectors @ first), np.abs(vectors @ np.cross(first, boresight)))
    return np.asarray(np.arctan2(across, vectors @ boresight) <= head.half_angle)
