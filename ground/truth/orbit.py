"""A three-axis stabilised spacecraft in Earth orbit. Its attitude is prescribed, and its sensors read at each tick."""

import dataclasses
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Channel, Segment, frame_batches
from ground.data.tables import QUATERNION, spread, spread_axes
from ground.environment.surroundings import environment_of, in_shadow
from ground.scenario import Scenario
from ground.scenario.worlds.orbit import Options, SensorTruth
from ground.truth.twins import TWINS
from ground.truth.twins.twin import Motion, Twin

_NORTH = (0.0, 0.0, 1.0)
_MODELS = ("field", "sun")


def _frame_with(y: Array, z: Array) -> Rotation:
    """The axes that have y along one vector, and z as near as can be to the other."""
    x = np.cross(y, z)
    axes = np.stack([x, y, np.cross(x, y)], axis=-1)
    return Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))


class World:
    def __init__(self, scenario: Scenario) -> None:
        assert scenario.truth is not None
        self._scenario, self.frame_count = scenario, scenario.frame_count
        self._options: Options = scenario.truth.options
        self._environment = environment_of(scenario)
        self._path = self._environment.path
        self.sensors = {name: self._twin(name, sensor) for name, sensor in scenario.sensors.items()}

    def _twin(self, name: str, sensor: Any) -> Twin:
        if type(sensor) not in TWINS:
            raise InputError(f"sensors.{name}: the orbit world has only gyros, vector sensors and attitude sensors")
        truth = self._options.sensors.get(name, SensorTruth())
        for key in dataclasses.fields(truth):
            if key.name not in TWINS[type(sensor)].keys and getattr(truth, key.name) != key.default:
                raise InputError(f"truth.sensors.{name}.{key.name} does not apply to this kind of sensor")
        reference = getattr(sensor, "reference", ())
        if not isinstance(reference, tuple) and not (
            reference and self._scenario.load.slots[reference].type in _MODELS
        ):
            raise InputError(f'to be simulated, sensors.{name} needs a reference: "field", "sun" or a vector')
        # A stream for each name, so that adding a sensor changes no other's noise.
        random = np.random.default_rng([self._scenario.seed, zlib.crc32(name.encode())])
        return TWINS[type(sensor)](sensor, truth, self._scenario.flight.period_ns / NANOSECONDS, random)

    def _sense(self, twin: Twin, frames: Array, motion: Motion, states: Array) -> Channel:
        reference, due = getattr(twin.sensor, "reference", ()), frames % twin.truth.every == 0
        if isinstance(reference, tuple):
            references = np.tile(np.array(reference, float), (len(frames), 1))
        elif (slot := self._scenario.load.slots[reference]).type == "field":
            degree = self._options.field_degree or slot.options.degree
            references = self._environment.field(motion.time_ns / NANOSECONDS, degree)
        else:
            references = self._environment.sun(motion.time_ns / NANOSECONDS, states)
            due &= ~in_shadow(states[:, :3], references)
        channel = twin.read(dataclasses.replace(motion, references=references), twin.draw(motion))
        channel = channel[np.isin(channel.time_ns, motion.time_ns[due])]
        return channel if self._options.references else Channel(channel.time_ns, channel.values)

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

    def segments(self) -> Iterator[Segment]:
        period_ns = self._scenario.flight.period_ns
        for frames in frame_batches(0, self.frame_count - 1, self._scenario.link.batch):
            # Nothing leads up to frame 0, so its rate is that of the frame after it.
            t = np.append(abs(frames[0] - 1), frames) * period_ns / NANOSECONDS
            states = self._path(t)
            attitude = self._attitude(t, states)
            rate = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / np.diff(t)[:, None]
            motion = Motion(frames * period_ns, attitude[1:], rate)
            channels = {name: self._sense(twin, frames, motion, states[1:]) for name, twin in self.sensors.items()}
            truth = {"time_ns": motion.time_ns, **spread(QUATERNION, motion.attitude.as_quat())}
            truth |= spread_axes("rate", rate)
            for twin in self.sensors.values():
                truth |= twin.columns
            yield Segment(frames, channels, truth)

    def findings(self) -> dict[str, Any]:
        # No error, because a scenario that removes a sensor still inherits its truth.
        absent = [name for name in self._options.sensors if name not in self._scenario.sensors]
        return {"notes": [f"truth.sensors.{name} was not used: there is no such sensor" for name in absent]}
