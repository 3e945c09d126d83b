"""What the scenario's faults do to sensor readings."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from flightsw.devices import Sensor
from flightsw.records import Array, filled
from ground.data.readings import NO_READING, Channel, Segment, Source
from ground.data.rotations import Rotation
from ground.data.tables import to_nanoseconds
from ground.scenario.faults import SENSOR_FAULTS, Fault, seeded


class _SensorFault:
    def __init__(self, fault: Fault, random: np.random.Generator, sensor: Sensor) -> None:
        self.fault, self._sensor = fault, sensor
        self._chance, self._noise = random.spawn(2)
        self.state = filled(covered=0, hit=0, held=np.zeros(sensor.value_count))
        """How many readings it has covered and hit, and what a stuck sensor reads: a checkpoint keeps these."""
        self._covered = 0

    def __call__(self, channel: Channel) -> Channel:
        fault, state = self.fault, self.state[0]
        if self._covered < state.covered:  # A checkpoint has been restored.
            self._chance.random(state.covered)
            self._noise.standard_normal(state.hit * self._sensor.error_count)
        hit = np.array(fault.covers(channel.sent_ns))
        self._covered = state.covered = state.covered + hit.sum()
        hit[hit] = self._chance.random(hit.sum()) < fault.rate
        if not state.hit and hit.any():
            state.held = channel.values[hit][0]
        state.hit += hit.sum()
        if not hit.any():
            return channel
        if fault.kind == "dropout":
            return channel[~hit]
        if fault.kind == "clock":
            stamps = channel.time_ns + hit * to_nanoseconds(fault.size)
            return dataclasses.replace(channel, time_ns=stamps, taken_ns=channel.sent_ns)
        values = channel.values.astype(float)
        values[hit] = self._spoil(values[hit])
        return dataclasses.replace(channel, values=values)

    def in_place(self, position: int, values: Array, stamps: Array) -> None:
        """Spoil what a plant has just read."""
        if stamps[position] != NO_READING:
            reading = values[position, None, : self._sensor.value_count]
            left = self(Channel(stamps[position, None], reading))
            stamps[position], reading[:] = (left.time_ns[0], left.values) if left else (NO_READING, 0)

    def _spoil(self, values: Array) -> Any:
        kind = self.fault.kind
        if kind == "stuck":
            return self.state["held"]
        if kind in ("zero", "nan"):
            return 0.0 if kind == "zero" else np.nan
        shape = (len(values), self._sensor.error_count)
        error = np.asarray(self.fault.size) * (
            self._noise.standard_normal(shape) if kind == "spike" else np.ones(shape)
        )
        if not self._sensor.gives_attitude:
            return values + error
        sound = np.isfinite(values).all(axis=1) & values.any(axis=1)
        values[sound] = (Rotation.from_quat(values[sound]) * Rotation.from_rotvec(error[sound])).as_quat()
        return values


class _FaultySource:
    def __init__(self, source: Source, faults: Sequence[_SensorFault], names: Sequence[str], period_ns: int) -> None:
        self._source, self._faults, self._names, self._period_ns = source, faults, names, period_ns
        self.frame_count, self.findings = source.frame_count, source.findings

    def segments(self) -> Iterator[Segment]:
        for segment in self._source.segments():
            channels, plant = dict(segment.channels), segment.plant
            for spoil in self._faults:
                if spoil.fault.mark in segment.faulted:
                    continue
                if (name := spoil.fault.sensor) in channels:
                    channels[name] = spoil(channels[name])
                elif plant and spoil.fault.covers(segment.frames * self._period_ns).any():
                    in_place = functools.partial(spoil.in_place, self._names.index(name))
                    plant = dataclasses.replace(plant, faults=(*plant.faults, in_place))
            if plant:
                kept = {f"faults[{i}]": spoil.state for i, spoil in enumerate(self._faults)}
                plant = dataclasses.replace(plant, state={**plant.state, **kept})
            yield dataclasses.replace(segment, channels=channels, plant=plant)


def with_sensor_faults(
    source: Source, faults: Sequence[Fault], sensors: Mapping[str, Sensor], seed: int, period_ns: int
) -> Source:
    spoilers = [_SensorFault(f, random, sensors[str(f.sensor)]) for f, random in seeded(faults, SENSOR_FAULTS, seed)]
    return _FaultySource(source, spoilers, list(sensors), period_ns)
