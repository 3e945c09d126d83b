"""What every twin shares. A twin draws the same random numbers for a reading however the run is cut into segments.

A reading is made in two parts, so that a closed loop can make it a frame at a time. `prepare` works out, for many
readings at once, all that does not depend on how the body is turned. The kernel `sense` then finishes one.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from flightsw.jit import entry, kernel
from flightsw.kernels.vector import Values, Vector, dot
from flightsw.records import Array, Record, filled
from ground.data.readings import Channel
from ground.data.rotations import Rotation
from ground.data.tables import Table
from ground.scenario.worlds.sensors import SensorTruth

ROW_WIDTH = 8


@dataclass(frozen=True)
class Scene:
    """At each reading: the inertial vector that the sensor looks for, if any, and where the spacecraft is."""

    time_ns: Array
    references: Any = None
    positions: Any = None


class Twin:
    """`keys` are those of `truth` that apply. A reading takes `draws` triples of standard normal numbers."""

    keys: ClassVar[set[str]] = {"noise", "bias", "every", "delay", "misalignment"}
    draws = 1
    instant = False
    """It senses the rate at the time of a reading, and not the mean over the frame."""

    def __init__(self, name: str, sensor: Any, truth: SensorTruth, period: float, random: np.random.Generator) -> None:
        self.name, self.sensor, self.truth = name.replace("-", "_"), sensor, truth
        self.period, self.random = period, random
        self.noise = np.asarray(sensor.noise if truth.noise is None else truth.noise)
        self.mount = Rotation.from_rotvec(truth.misalignment) * Rotation.from_quat(
            getattr(sensor, "mount", (0, 0, 0, 1))
        )
        # A stream of their own, so that drawing the calibration changes no noise.
        bias, upper = np.split(random.spawn(1)[0].standard_normal((4, 3)), [1])
        diagonal, off = np.broadcast_to(truth.matrix_sigma, 2)
        drawn = np.diag(np.hypot(diagonal, truth.scale_sigma) * np.diag(upper) + truth.scale)
        drawn += off * (np.triu(upper, 1) + np.triu(upper, 1).T)
        self.bias: Array = truth.bias + truth.bias_sigma * bias[0]
        self.scale: Array = drawn + (0 if truth.matrix is None else truth.matrix - np.eye(3))
        """The matrix less the identity."""
        self.rows: Array = np.zeros((0, ROW_WIDTH))
        """Constants for `sense`, a row for each head or cell."""
        self.columns: Table = {}
        """What the readings last prepared add to the truth."""

    @functools.cached_property
    def device(self) -> Array:
        """The other constants for `sense`, in a layout that all kinds share."""
        return filled(
            kind=self.sensor.code,
            rows=len(self.rows),
            averages=self.sensor.averages and not self.instant,
            direction=self.sensor.unit_length,
            delay=float(self.truth.delay),
            mount=self.mount.as_quat(),
            scale=self.scale,
            quantum=float(self.truth.quantum),
            range=float(self.truth.range or getattr(self.sensor, "range", None) or math.inf),
        )

    def draw(self, scene: Scene) -> Array:
        return self.random.standard_normal((len(scene.time_ns), self.draws, 3)).transpose(1, 0, 2)

    def prepare(self, scene: Scene, normal: Array) -> Array:
        """A row for each reading, which `sense` is `given`."""
        raise NotImplementedError

    @staticmethod
    def sense(device: Record, rows: Array, given: Array, q: Values, rate: Values, reading: Array) -> bool:
        """A kernel that fills `reading`, at this attitude and body rate. False if there is none."""
        raise NotImplementedError

    def read(self, scene: Scene, normal: Array, q: Array, rates: Array | None = None) -> Channel:
        """For a world that knows its motion beforehand."""
        count = len(scene.time_ns)
        readings, made = np.zeros((count, self.sensor.value_count)), np.zeros(count, bool)
        inputs = self.rows, self.prepare(scene, normal), q, np.zeros((count, 3)) if rates is None else rates
        _for_each(self.sense)(self.device, *(np.require(part, float, ["C", "W"]) for part in inputs), readings, made)
        channel = Channel(scene.time_ns, readings, scene.references)
        return channel if made.all() else channel[made]


@functools.cache
def _for_each(sense: Callable[..., bool]) -> Callable[..., None]:
    @entry
    def loop(device: Array, rows: Array, given: Array, q: Array, rates: Array, readings: Array, made: Array) -> None:
        for k in range(len(made)):
            made[k] = sense(device[0], rows, given[k], q[k], rates[k], readings[k])

    return loop


@kernel
def digitised(device: Record, value: float) -> float:
    if device.quantum > 0.0:
        value = device.quantum * np.rint(value / device.quantum)
    return float(min(max(value, -device.range), device.range))


@kernel
def distorted(device: Record, exact: Vector, error: Array) -> Vector:
    """What three axes report, with their scale errors, and then their bias and noise."""
    return (
        digitised(device, exact[0] + dot(device.scale[0], exact) + error[0]),
        digitised(device, exact[1] + dot(device.scale[1], exact) + error[1]),
        digitised(device, exact[2] + dot(device.scale[2], exact) + error[2]),
    )


class Wander:
    """A Gauss-Markov process of unit variance, which keeps the share `kept` of itself from one reading to the next."""

    def __init__(self, first: Array, kept: float) -> None:
        self._last, self._kept = first, kept

    def follow(self, white: Array) -> Array:
        values = np.array(white, order="C")
        _gauss_markov(self._last, self._kept, values)
        return values


@entry
def _gauss_markov(last: Array, kept: float, values: Array) -> None:
    for k in range(len(values)):
        for i in range(len(last)):
            last[i] = values[k, i] = kept * last[i] + math.sqrt(1.0 - kept * kept) * values[k, i]
