"""What the scenario's faults do to sensor readings."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from flightsw.devices import Sensor
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Channel, Plant, Segment, Source
from ground.data.tables import to_nanoseconds
from ground.scenario.faults import SENSOR_FAULTS, Fault, seeded


class _SensorFault:
    def __init__(self, fault: Fault, random: np.random.Generator, sensor: Sensor) -> None:
        self.fault, self._sensor = fault, sensor
        self._chance, self._noise = random.spawn(2)
        self._held: Array | None = None

    def __call__(self, channel: Channel) -> Channel:
        fault = self.fault
        hit = np.array(fault.covers(channel.sent_ns))
        hit[hit] = self._chance.random(hit.sum()) < fault.rate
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

    def _spoil(self, values: Array) -> Any:
        kind = self.fault.kind
        if kind == "stuck":
            self._held = values[0] if self._held is None else self._held
            return self._held
        if kind in ("zero", "nan"):
            return 0.0 if kind == "zero" else np.nan
        shape = (len(values), self._sensor.error_count)
        error = np.asarray(self.fault.size) * (
            self._noise.standard_normal(shape) if kind == "spike" else np.ones(shape)
        )
        if not self._sensor.gives_attitude:
            return values + error
        from scipy.spatial.transform import Rotation

        sound = np.isfinite(values).all(axis=1) & values.any(axis=1)
        values[sound] = (Rotation.from_quat(values[sound]) * Rotation.from_rotvec(error[sound])).as_quat()
        return values


class _Spoiler:
    def __init__(self, faults: Sequence[Fault], sensors: Mapping[str, Sensor], seed: int) -> None:
        drawn = seeded(faults, SENSOR_FAULTS, seed)
        self.faults = [_SensorFault(fault, random, sensors[str(fault.sensor)]) for fault, random in drawn]

    def __call__(self, name: str, channel: Channel) -> Channel:
        for spoil in self.faults:
            if spoil.fault.sensor == name:
                channel = spoil(channel)
        return channel


class _FaultySource:
    def __init__(self, source: Source, spoil: _Spoiler) -> None:
        self._source, self._spoil = source, spoil
        self.frame_count, self.findings = source.frame_count, source.findings

    def segments(self) -> Iterator[Segment]:
        for segment in self._source.segments():
            channels = {name: self._spoil(name, channel) for name, channel in segment.channels.items()}
            yield dataclasses.replace(segment, channels=channels)


class _FaultyPlant:
    compiled = None

    def __init__(self, plant: Plant, spoil: _Spoiler, names: Sequence[str], period_ns: int) -> None:
        if any(spoil.fault.kind == "clock" for spoil in spoil.faults):
            raise InputError("a closed loop's readings bear the frame's own time, so they cannot have a clock fault")
        self._plant, self._spoil, self._names, self._period_ns = plant, spoil, names, period_ns
        self.frame_count, self.findings, self.actuate = plant.frame_count, plant.findings, plant.actuate
        self._sent: list[tuple[int, int, float]] = []

    def sense(self, frame: int) -> list[tuple[int, float]]:
        time_ns = frame * self._period_ns
        readings = [
            (sensor, float(spoilt))
            for sensor, value in self._plant.sense(frame)
            for spoilt in self._spoil(
                self._names[sensor], Channel(np.array([time_ns]), np.array([[value]]))
            ).values.flat
        ]
        self._sent += [(time_ns, *reading) for reading in readings]
        return readings

    def take_segment(self) -> Segment:
        sent, self._sent = np.array(self._sent, [("time_ns", "i8"), ("sensor", "i8"), ("value", "f8")]), []
        channels = {
            name: Channel(sent["time_ns"], sent["value"][:, None])[sent["sensor"] == position]
            for position, name in enumerate(self._names)
        }
        return dataclasses.replace(self._plant.take_segment(), channels=channels)


def with_sensor_faults(
    source: Source | Plant, faults: Sequence[Fault], sensors: Mapping[str, Sensor], seed: int, period_ns: int
) -> Source | Plant:
    spoil = _Spoiler(faults, sensors, seed)
    if not spoil.faults:
        return source
    if isinstance(source, Plant):
        return _FaultyPlant(source, spoil, list(sensors), period_ns)
    return _FaultySource(source, spoil)
