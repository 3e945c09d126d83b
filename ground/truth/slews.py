"""A spacecraft that slews about all three axes, with sensors that the launch has knocked out of line."""

import math
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro, MountedSensor
from flightsw.records import Array
from ground.data.errors import InputError, unknown
from ground.data.readings import Channel, Segment, frame_batches
from ground.data.rotations import Rotation
from ground.data.tables import QUATERNION, spread, spread_axes
from ground.scenario import Scenario
from ground.scenario.worlds.sensors import SensorTruth
from ground.scenario.worlds.slews import Options
from ground.truth.twins import TWINS
from ground.truth.twins.twin import Scene, Twin
from ground.truth.twins.vector import unit

_ORBIT_PERIOD = 5800.0


def attitude(options: Options, time_ns: Array) -> Rotation:
    """Roll, pitch and yaw, each a sine wave."""
    angles = np.sin(2 * np.pi * np.outer(time_ns / NANOSECONDS, np.reciprocal(options.periods))) * options.amplitudes
    return Rotation.from_euler("ZYX", angles[:, ::-1])


def _magnetic_field(time_ns: Array) -> Array:
    """Roughly what a low polar orbit meets, in nT."""
    phase = 2 * np.pi * time_ns / NANOSECONDS / _ORBIT_PERIOD
    return np.column_stack([30_000 * np.sin(2 * phase), 12_000 * np.cos(phase), 10_000 - 30_000 * np.cos(2 * phase)])


def _gyro_draws(gyro: Twin, count: int) -> Array:
    """This world draws the bias's steps, and its wander within a frame, in body axes."""
    walk, white, within = gyro.random.standard_normal((count, 3, 3)).transpose(1, 0, 2)
    share = np.arctan2(gyro.sensor.bias_walk * gyro.period / math.sqrt(12), gyro.noise)
    to_sensor = gyro.mount.inv()
    return np.array([to_sensor.apply(walk), np.cos(share) * white + np.sin(share) * to_sensor.apply(within)])


class _Sightings:
    """A direction sensor with no fixed reference sees a new star each time; any other such vector is the field."""

    def __init__(self, name: str, twin: Twin, options: Options, random: np.random.Generator) -> None:
        self._twin, self._options = twin, options
        # Streams of their own, so that adding outliers or cutting the run differently changes nothing else.
        twin.random, self._stars, self._chance, self._throw = random.spawn(4)
        drawn = math.hypot(options.shock, options.prelaunch) * random.standard_normal(3)
        self.misalignment = np.array(options.misalignments.get(name, drawn))
        twin.mount, twin.draws = Rotation.from_rotvec(self.misalignment) * twin.mount, 1
        if not getattr(twin.sensor, "direction", True):
            upper = np.triu(options.magnetometer_scale * random.standard_normal((3, 3)))
            twin.scale, twin.bias = upper + np.triu(upper, 1).T, options.magnetometer_bias * random.standard_normal(3)
        self._first_ns = round((options.first + options.offsets.get(name, 0.0)) * NANOSECONDS)
        self._starts_badly = options.first_outlier == name
        self._taken = self.outliers = 0

    def read(self, until_ns: int) -> Channel:
        twin, interval_ns = self._twin, round(self._options.interval * NANOSECONDS)
        numbers = np.arange(self._taken, (until_ns - self._first_ns) // interval_ns + 1)
        self._taken += len(numbers)
        time_ns = self._first_ns + numbers * interval_ns
        body = attitude(self._options, time_ns)
        to_inertial = body * twin.mount
        if not hasattr(twin.sensor, "reference"):
            channel = twin.read(scene := Scene(time_ns), twin.draw(scene), body.as_quat())
            return Channel(time_ns, (Rotation.from_quat(channel.values) * self._spoil(numbers)).as_quat())
        references = self._references(twin.sensor, time_ns, to_inertial)
        spoiled = to_inertial * self._spoil(numbers, to_inertial.inv().apply(references)).inv() * twin.mount.inv()
        return twin.read(scene := Scene(time_ns, references), twin.draw(scene), spoiled.as_quat())

    def _references(self, sensor: Any, time_ns: Array, to_inertial: Rotation) -> Array:
        if isinstance(sensor.reference, tuple):
            return np.tile(sensor.reference, (len(time_ns), 1))
        if not sensor.direction:
            return _magnetic_field(time_ns)
        across = np.tan(self._options.star_field * self._stars.uniform(-1, 1, (len(time_ns), 2)))
        return to_inertial.apply(unit(np.column_stack([across, np.ones(len(time_ns))])))

    def _spoil(self, numbers: Array, seen: Array | None = None) -> Rotation:
        """What turns each reading: nothing, or an outlier's angle about a random axis across what is `seen`."""
        wild = (self._chance.random(len(numbers)) < self._options.outlier_rate) | (self._starts_badly & (numbers == 0))
        self.outliers += int(wild.sum())
        axes = self._throw.standard_normal((len(numbers), 3))
        axes = unit(axes if seen is None else np.cross(seen, axes))
        return Rotation.from_rotvec(self._options.outlier_size * wild[:, None] * axes)


class World:
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        options = self._options = scenario.truth.options
        self._scenario, self.frame_count = scenario, scenario.frame_count
        self.sensors: dict[str, Twin] = {}
        self._sightings: dict[str, _Sightings] = {}
        period = scenario.flight.period_ns / NANOSECONDS
        streams = np.random.default_rng(scenario.seed).spawn(len(scenario.sensors))
        for (name, sensor), random in zip(scenario.sensors.items(), streams, strict=True):
            if type(sensor) not in TWINS or not isinstance(sensor, MountedSensor):
                raise InputError(f"sensors.{name}: the slews world has only gyro, vector and attitude sensors")
            # A copy, because what a twin draws as it starts is no part of this world's sequence.
            twin = self.sensors[name] = TWINS[type(sensor)](name, sensor, SensorTruth(), period, deepcopy(random))
            if isinstance(sensor, Gyro):
                to_body = twin.mount.as_matrix()
                twin.scale = to_body.T @ (options.gyro_scale * twin.random.standard_normal((3, 3))) @ to_body
                twin.bias = to_body.T @ (options.gyro_bias * twin.random.standard_normal(3))
            else:
                self._sightings[name] = _Sightings(name, twin, options, random)
        named = {"misalignments": options.misalignments, "offsets": options.offsets}
        for key, names in (*named.items(), ("first_outlier", filter(None, [options.first_outlier]))):
            for name in sorted(set(names) - self._sightings.keys()):
                raise InputError(f"truth.{key}: {unknown('sensor in [truth]', name, self._sightings)}")

    def segments(self) -> Iterator[Segment]:
        period_ns = self._scenario.flight.period_ns
        for frames in frame_batches(0, self.frame_count - 1, self._scenario.link.batch):
            time_ns = frames * period_ns
            now = attitude(self._options, time_ns)
            rates = (attitude(self._options, time_ns - period_ns).inv() * now).as_rotvec() * NANOSECONDS / period_ns
            truth = {"time_ns": time_ns, **spread(QUATERNION, now.as_quat()), **spread_axes("rate", rates)}
            channels = {}
            for name, twin in self.sensors.items():
                if name not in self._sightings:
                    channels[name] = twin.read(Scene(time_ns), _gyro_draws(twin, len(frames)), now.as_quat(), rates)
                    truth |= twin.columns
            for name, sightings in self._sightings.items():
                channels[name] = sightings.read(int(time_ns[-1]))
                misalignment = np.tile(sightings.misalignment, (len(frames), 1))
                truth |= spread_axes(f"{name.replace('-', '_')}_misalignment", misalignment)
            yield Segment(frames, channels, truth)

    def findings(self) -> dict[str, Any]:
        return {
            "true_mounts": {name: self.sensors[name].mount.as_quat().tolist() for name in self._sightings},
            "outliers": {name: sightings.outliers for name, sightings in self._sightings.items()},
        }
