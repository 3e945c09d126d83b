"""A spacecraft that slews about all three axes, with sensors that the launch has knocked out of line."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor, Gyro, VectorSensor
from flightsw.records import Array
from ground.data.errors import InputError, unknown
from ground.data.readings import Channel, Segment, frame_batches, frame_of
from ground.data.tables import QUATERNION, Table, spread
from ground.scenario import Scenario
from ground.scenario.worlds.slews import Options

_ORBIT_PERIOD = 5800.0


def attitude(options: Options, time_ns: Array) -> Rotation:
    """Roll, pitch and yaw, each a sine wave."""
    angles = np.sin(2 * np.pi * np.outer(time_ns / NANOSECONDS, np.reciprocal(options.periods))) * options.amplitudes
    return Rotation.from_euler("xyz", angles)


def _magnetic_field(time_ns: Array) -> Array:
    """Roughly what a low polar orbit meets, in nT."""
    phase = 2 * np.pi * time_ns / NANOSECONDS / _ORBIT_PERIOD
    return np.column_stack([30_000 * np.sin(2 * phase), 12_000 * np.cos(phase), 10_000 - 30_000 * np.cos(2 * phase)])


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


class _SimulatedGyro:
    """It reports each frame's turn over the frame's length, as a gyro with coning compensation does."""

    def __init__(self, sensor: Gyro, options: Options, period_ns: int, random: np.random.Generator) -> None:
        self._sensor, self._options, self._period_ns, self._random = sensor, options, period_ns, random
        self.scale = options.gyro_scale * random.standard_normal((3, 3))
        self._bias = options.gyro_bias * random.standard_normal(3)

    def read(self, time_ns: Array, rates: Array) -> tuple[Channel, Array]:
        """The readings, and the bias in body axes at each time."""
        sensor, dt = self._sensor, self._period_ns / NANOSECONDS
        walk, white, within_frame = self._random.standard_normal((len(time_ns), 3, 3)).transpose(1, 0, 2)
        steps = sensor.bias_walk * math.sqrt(dt) * walk
        bias = self._bias + np.cumsum(steps, axis=0)
        self._bias = bias[-1]
        mean_bias = bias - steps / 2 + sensor.bias_walk * math.sqrt(dt / 12) * within_frame
        values = Rotation.from_quat(sensor.mount).inv().apply(rates + rates @ self.scale.T + mean_bias)
        return Channel(time_ns, values + white * sensor.axis_noise / math.sqrt(dt))[time_ns > 0], bias


class _SimulatedSensor:
    """A direction sensor with no fixed reference sees a new star each time; any other such vector is the field."""

    def __init__(
        self, name: str, sensor: VectorSensor | AttitudeSensor, options: Options, random: np.random.Generator
    ) -> None:
        self._sensor, self._options = sensor, options
        # Streams of their own, so that adding outliers or cutting the run differently changes nothing else.
        self._noise, self._stars, self._chance, self._throw = random.spawn(4)
        drawn = math.hypot(options.shock, options.prelaunch) * random.standard_normal(3)
        self.misalignment = np.array(options.misalignments.get(name, drawn))
        self.mount = Rotation.from_rotvec(self.misalignment) * Rotation.from_quat(sensor.mount)
        upper = np.triu(options.magnetometer_scale * random.standard_normal((3, 3)))
        self.scale = upper + np.triu(upper, 1).T
        self.bias = options.magnetometer_bias * random.standard_normal(3)
        self._first_ns = round((options.first + options.offsets.get(name, 0.0)) * NANOSECONDS)
        self._starts_badly = options.first_outlier == name
        self._taken = 0
        self.outliers = 0

    def read(self, until_ns: int) -> Channel:
        sensor, interval_ns = self._sensor, round(self._options.interval * NANOSECONDS)
        numbers = np.arange(self._taken, (until_ns - self._first_ns) // interval_ns + 1)
        self._taken += len(numbers)
        time_ns = self._first_ns + numbers * interval_ns
        to_inertial = attitude(self._options, time_ns) * self.mount
        noise = self._noise.standard_normal((len(numbers), 3)) * sensor.axis_noise
        if isinstance(sensor, AttitudeSensor):
            return Channel(time_ns, (to_inertial * Rotation.from_rotvec(noise) * self._spoil(numbers)).as_quat())
        references = self._references(sensor, time_ns, to_inertial)
        seen = to_inertial.inv().apply(references)
        seen = self._spoil(numbers, seen).apply(seen)
        if sensor.direction:
            return Channel(time_ns, _unit(_unit(seen) + noise), references)
        return Channel(time_ns, seen + seen @ self.scale + self.bias + noise, references)

    def _references(self, sensor: VectorSensor, time_ns: Array, to_inertial: Rotation) -> Array:
        if isinstance(sensor.reference, tuple):
            return np.tile(sensor.reference, (len(time_ns), 1))
        if not sensor.direction:
            return _magnetic_field(time_ns)
        across = np.tan(self._options.star_field * self._stars.uniform(-1, 1, (len(time_ns), 2)))
        return np.asarray(to_inertial.apply(_unit(np.column_stack([across, np.ones(len(time_ns))]))))

    def _spoil(self, numbers: Array, seen: Array | None = None) -> Rotation:
        """What turns each reading: nothing, or an outlier's angle about a random axis across what is `seen`."""
        wild = (self._chance.random(len(numbers)) < self._options.outlier_rate) | (self._starts_badly & (numbers == 0))
        self.outliers += int(wild.sum())
        axes = self._throw.standard_normal((len(numbers), 3))
        axes = _unit(axes if seen is None else np.cross(seen, axes))
        return Rotation.from_rotvec(self._options.outlier_size * wild[:, None] * axes)


class World:
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        self._options: Options = scenario.truth.options
        self._scenario = scenario
        if scenario.duration is None:
            raise InputError("the slews world needs a duration, to know when to stop")
        options, period_ns = self._options, scenario.flight.period_ns
        self.frame_count = int(frame_of(round(scenario.duration * NANOSECONDS), period_ns)) + 1
        self.gyros: dict[str, _SimulatedGyro] = {}
        self.sensors: dict[str, _SimulatedSensor] = {}
        streams = np.random.default_rng(scenario.seed).spawn(len(scenario.sensors))
        for (name, sensor), random in zip(scenario.sensors.items(), streams, strict=True):
            if isinstance(sensor, Gyro):
                self.gyros[name] = _SimulatedGyro(sensor, options, period_ns, random)
            elif isinstance(sensor, VectorSensor | AttitudeSensor):
                self.sensors[name] = _SimulatedSensor(name, sensor, options, random)
            else:
                raise InputError(f"sensors.{name}: the slews world has only gyro, vector and attitude sensors")
        for name in (*options.misalignments, *options.offsets, *filter(None, [options.first_outlier])):
            if name not in self.sensors:
                raise unknown("sensor in [truth]", name, self.sensors)

    def segments(self) -> Iterator[Segment]:
        period_ns = self._scenario.flight.period_ns
        for frames in frame_batches(0, self.frame_count - 1, self._scenario.link.batch):
            time_ns = frames * period_ns
            now = attitude(self._options, time_ns)
            rates = (attitude(self._options, time_ns - period_ns).inv() * now).as_rotvec() * NANOSECONDS / period_ns
            truth: Table = {"time_ns": time_ns, **spread(QUATERNION, now.as_quat()), **_axes("rate", rates)}
            channels = {}
            for name, gyro in self.gyros.items():
                channels[name], bias = gyro.read(time_ns, rates)
                truth |= _axes("bias", bias)
            for name, sensor in self.sensors.items():
                channels[name] = sensor.read(int(time_ns[-1]))
                truth |= _axes(f"{name.replace('-', '_')}_misalignment", np.tile(sensor.misalignment, (len(frames), 1)))
            yield Segment(frames, channels, truth)

    def findings(self) -> dict[str, Any]:
        return {
            "true_mounts": {name: sensor.mount.as_quat().tolist() for name, sensor in self.sensors.items()},
            "outliers": {name: sensor.outliers for name, sensor in self.sensors.items()},
        }


def _axes(name: str, values: Array) -> Table:
    return spread([f"{name}_{axis}" for axis in "xyz"], values)
