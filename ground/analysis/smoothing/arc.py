"""Readings, checked and laid out for the sweeps. An arc is a stretch of them with no long gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import MountedSensor, Photodiodes
from flightsw.devices.attitude import QUATERNION_TOLERANCE
from flightsw.kernels.quaternion import attitude_matrix
from flightsw.records import Array, Record, record
from ground.data.readings import Channel

SAMPLE = record(dt="f8", gyro=("f8", 3), first="i8", stop="i8")
"""The interval that starts here, and the range of the readings taken here."""
READING = record(value=("f8", 4), reference=("f8", 3), sensor="i8")
"""A vector in body axes with its inertial reference, or a quaternion of the body.

A photodiode's value is its light, and then the inertial nadir times the Earth's radius over the orbit's.
"""
SENSOR = record(
    whitening=("f8", 3, 3),
    usual_albedo="f8",
    bias="i4",
    matrix="i4",
    albedo="i4",
    gives_attitude="u1",
    sphere="u1",
    freedom="u1",
)
"""Row i is sensor axis i in body axes, over its sigma. `bias`, `matrix` and `albedo` are places among the states."""
PHOTODIODE_FREEDOM: Final = 1

_LARGEST_SIGMAS: Final = 1e30  # Beyond this, squares and their products overflow.


@dataclass(frozen=True)
class Source:
    """A sensor with its `usable` readings, or one `diode` of a set."""

    name: str
    sensor: MountedSensor | Photodiodes
    channel: Channel
    diode: int = 0

    @property
    def label(self) -> str:
        return f"{self.name}_{self.diode}" if isinstance(self.sensor, Photodiodes) else self.name


@dataclass(frozen=True)
class Arc:
    time_ns: Array
    samples: Array
    readings: Array
    sensors: Array

    @property
    def duration(self) -> float:
        return float(self.samples["dt"][:-1].sum())

    @cached_property
    def freedom(self) -> Array:
        """Each reading's degrees of freedom."""
        return np.asarray(self.sensors["freedom"][self.readings["sensor"]])

    def reading_information(self) -> Array:
        """What each reading says about a typical axis, in rad^-2."""
        sensor, references = self.readings["sensor"], self.readings["reference"]
        lengths = np.where(self.sensors["gives_attitude"][sensor], 1, np.einsum("ij,ij->i", references, references))
        return np.asarray(lengths * np.square(self.sensors["whitening"]).sum(axis=(1, 2))[sensor] / 3)

    def seconds(self, first: int, last: int) -> tuple[float, float]:
        """The times of two samples, or of the arc's ends where they lie beyond."""
        start, end = self.time_ns[np.clip([first, last], 0, len(self.time_ns) - 1)] / NANOSECONDS
        return float(start), float(end)

    def head(self, count: int) -> "Arc":
        """The first `count` samples."""
        stop = int(self.samples["stop"][count - 1]) if count else 0
        return Arc(self.time_ns[:count], self.samples[:count], self.readings[:stop], self.sensors)


def _unit_mount(sensor: MountedSensor) -> Array:
    return np.divide(sensor.mount, np.linalg.norm(sensor.mount))


def sensor_axes(sensor: MountedSensor) -> Array:
    """Row i is the sensor's axis i, in body axes."""
    return np.array(attitude_matrix(_unit_mount(sensor)))


def usable(channel: Channel, sensor: MountedSensor) -> Channel:
    """The readings that can mean something. Quaternions and directions come back at unit length."""
    parts = [channel.values] if channel.references is None else [channel.values, channel.references]
    with np.errstate(over="ignore", invalid="ignore"):
        lengths = np.array([np.linalg.norm(part, axis=1) for part in parts])
        good = (lengths < _LARGEST_SIGMAS * min(sensor.axis_noise)).all(axis=0)
    if sensor.gives_attitude:
        good &= abs(lengths[0] - 1) <= QUATERNION_TOLERANCE
    elif sensor.paired_packet:
        good &= (lengths > 0).all(axis=0)
    rows = slice(None) if good.all() else good
    parts = [part[rows] for part in parts]
    if sensor.unit_length:
        parts = [part / length[rows, None] for part, length in zip(parts, lengths, strict=True)]
    return Channel(channel.time_ns[rows], *parts)


def _in_body(source: Source, position: int) -> Array:
    sensor, channel, readings = source.sensor, source.channel, np.zeros(len(source.channel), READING)
    readings["sensor"], readings["reference"] = position, 0 if channel.references is None else channel.references
    if isinstance(sensor, Photodiodes):
        readings["value"] = channel.values
    elif sensor.gives_attitude:
        x, y, z, w = _unit_mount(sensor)
        unmount = np.array([[w, z, -y, x], [-z, w, x, y], [y, -x, w, z], [-x, -y, -z, w]])
        readings["value"] = channel.values @ unmount
    else:
        readings["value"][:, :3] = channel.values @ sensor_axes(sensor)
    return readings


def _describe(source: Source, row: Record) -> None:
    if isinstance(sensor := source.sensor, Photodiodes):
        row["whitening"][0], row["freedom"] = sensor.unit_normals[source.diode] / sensor.noise, PHOTODIODE_FREEDOM
    else:
        row["whitening"] = sensor_axes(sensor) / np.array(sensor.axis_noise)[:, None]
        row["gives_attitude"], row["freedom"] = sensor.gives_attitude, 3 - (sensor.unit_length > sensor.gives_attitude)


def _arc(time_ns: Array, sources: Sequence[Source]) -> Arc:
    taken_ns = np.concatenate([source.channel.time_ns for source in sources])
    order = np.argsort(taken_ns, kind="stable")
    sensors, readings, places = np.zeros(len(sources), SENSOR), np.empty(len(order), READING), np.argsort(order)
    for i, source in enumerate(sources):
        _describe(source, sensors[i])
        readings[places[: len(source.channel)]], places = _in_body(source, i), places[len(source.channel) :]
    samples = np.zeros(len(time_ns), SAMPLE)
    samples["dt"][:-1] = np.diff(time_ns) / NANOSECONDS
    samples["first"], samples["stop"] = (np.searchsorted(taken_ns[order], time_ns, side) for side in ("left", "right"))
    return Arc(time_ns, samples, readings, sensors)


def arcs(sources: Sequence[Source], gyro: Channel | None, max_gap_ns: int) -> Iterator[Arc]:
    """Cut at gaps over `max_gap_ns`. The `gyro` gives only its times.

    A stretch that has only one sample, or only gyro readings, makes no arc.
    """
    times = np.unique(np.concatenate([c.time_ns for c in (*(s.channel for s in sources), gyro) if c is not None]))
    for time_ns in np.split(times, np.flatnonzero(np.diff(times) > max_gap_ns) + 1):
        if len(time_ns) > 1:
            own = [replace(s, channel=s.channel.between(int(time_ns[0]) - 1, int(time_ns[-1]))) for s in sources]
            if any(source.channel for source in own):
                yield _arc(time_ns, own)
