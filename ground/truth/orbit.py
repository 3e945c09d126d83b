"""A three-axis stabilised spacecraft in Earth orbit. Its attitude is prescribed, and its sensors read at each tick."""

import dataclasses
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor, Gyro, Sensor, VectorSensor
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Segment, frame_batches, frame_of
from ground.data.tables import QUATERNION, spread
from ground.environment.surroundings import environment_of, in_shadow
from ground.scenario import Scenario
from ground.scenario.worlds.orbit import Options, SensorTruth
from ground.truth.orbit_sensors import GyroInstrument, Instrument, Motion, Target, VectorInstrument

_NORTH = (0.0, 0.0, 1.0)
_KEYS_BY_KIND = {
    Gyro: {"noise", "bias", "bias_walk"},
    AttitudeSensor: {"noise", "bias", "every"},
    VectorSensor: {"noise", "bias", "every", "correlated_noise", "correlation_time", "heads"},
}


def _frame_with(y: Array, z: Array) -> Rotation:
    """The axes that have y along one vector, and z as near as can be to the other."""
    x = np.cross(y, z)
    axes = np.stack([x, y, np.cross(x, y)], axis=-1)
    return Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))


class World:
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        if scenario.duration is None:
            raise InputError("the orbit world needs a duration, to know when to stop")
        self._scenario = scenario
        self._options: Options = scenario.truth.options
        self._environment = environment_of(scenario)
        self._path = self._environment.path
        self._instruments = {name: self._instrument(name, sensor) for name, sensor in scenario.sensors.items()}
        self.frame_count = frame_of(round(scenario.duration * NANOSECONDS), scenario.flight.period_ns) + 1

    def _instrument(self, name: str, sensor: Sensor) -> Instrument:
        if not isinstance(sensor, Gyro | AttitudeSensor | VectorSensor):
            raise InputError(f"sensors.{name}: the orbit world has only gyros, vector sensors and attitude sensors")
        truth = self._options.sensors.get(name, SensorTruth())
        for key in dataclasses.fields(truth):
            if key.name not in _KEYS_BY_KIND[type(sensor)] and getattr(truth, key.name) != key.default:
                raise InputError(f"truth.sensors.{name}.{key.name} does not apply to this kind of sensor")
        # A stream for each name, so that adding a sensor changes no other's noise.
        random = np.random.default_rng([self._scenario.seed, zlib.crc32(name.encode())])
        period = self._scenario.flight.period_ns / NANOSECONDS
        if isinstance(sensor, VectorSensor):
            return VectorInstrument(sensor, truth, period, random, self._target(name, sensor), self._options.references)
        if isinstance(sensor, Gyro):
            return GyroInstrument(sensor, truth, period, random)
        return Instrument(sensor, truth, period, random)

    def _target(self, name: str, sensor: VectorSensor) -> Target:
        slot = self._scenario.load.slots[sensor.reference] if isinstance(sensor.reference, str) else None
        if not (slot.type in ("field", "sun") if slot else sensor.reference):
            raise InputError(f'to be simulated, sensors.{name} needs a reference: "field", "sun" or a vector')

        def target(motion: Motion) -> tuple[Array, Array]:
            t, always = motion.time_ns / NANOSECONDS, np.ones(len(motion.frames), bool)
            if slot is None:
                return np.tile(np.array(sensor.reference, float), (len(t), 1)), always
            if slot.type == "field":
                return self._environment.field(t, self._options.field_degree or slot.options.degree), always
            sun = self._environment.sun(t, motion.states)
            return sun, ~in_shadow(motion.states[:, :3], sun)

        return target

    def _attitude(self, t: Array, states: Array) -> Rotation:
        options = self._options
        attitude = Rotation.from_quat(options.attitude)
        if options.pointing == "nadir":
            attitude = _frame_with(np.cross(states[:, 3:], states[:, :3]), -states[:, :3]) * attitude
        elif options.pointing == "sun":
            attitude = _frame_with(self._environment.sun(t), np.array(_NORTH)) * attitude
        if any(options.spin):
            attitude = attitude * Rotation.from_rotvec(np.outer(t, options.spin))
        return attitude * Rotation.from_rotvec(options.sway * np.sin(2 * np.pi * t[:, None] / options.sway_period))

    def _motion(self, frames: Array) -> Motion:
        period_ns = self._scenario.flight.period_ns
        # Nothing leads up to frame 0, so its rate is that of the frame after it.
        t = np.append(abs(frames[0] - 1), frames) * period_ns / NANOSECONDS
        states = self._path(t)
        attitude = self._attitude(t, states)
        rate = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / np.diff(t)[:, None]
        return Motion(frames, frames * period_ns, states[1:], attitude[1:], rate)

    def segments(self) -> Iterator[Segment]:
        for frames in frame_batches(0, self.frame_count - 1, self._scenario.link.batch):
            motion = self._motion(frames)
            channels = {name: instrument.sense(motion) for name, instrument in self._instruments.items()}
            truth = {"time_ns": motion.time_ns, **spread(QUATERNION, motion.attitude.as_quat())}
            truth |= spread(("rate_x", "rate_y", "rate_z"), motion.rate)
            for instrument in self._instruments.values():
                if isinstance(instrument, GyroInstrument):
                    truth |= spread(("bias_x", "bias_y", "bias_z"), instrument.body_bias)
            yield Segment(frames, channels, truth)

    def findings(self) -> dict[str, Any]:
        # No error, because a scenario that removes a sensor still inherits its truth.
        absent = [name for name in self._options.sensors if name not in self._scenario.sensors]
        return {"notes": [f"truth.sensors.{name} was not used: there is no such sensor" for name in absent]}
