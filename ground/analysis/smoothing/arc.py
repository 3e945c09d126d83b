"""Readings, checked and laid out for the sweeps. An arc is a stretch of them with no long gap."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import MountedSensor
from flightsw.devices.attitude import QUATERNION_TOLERANCE
from flightsw.kernels.quaternion import attitude_matrix
from flightsw.records import Array
from ground.analysis.smoothing.sweeps import READING, SAMPLE, SENSOR
from ground.data.readings import Channel

_LARGEST_SIGMAS: Final = 1e30  # Beyond this, squares and their products overflow.


@dataclass(frozen=True)
class Arc:
    """`freedom` is each reading's degrees of freedom. `information` is their sum about a typical axis, in rad^-2."""

    time_ns: Array
    samples: Array
    readings: Array
    sensors: Array
    freedom: Array
    information: float

    @property
    def duration(self) -> float:
        return float(self.samples["dt"][:-1].sum())

    def head(self, count: int) -> "Arc":
        """The first `count` samples."""
        stop = int(self.samples["first"][count])
        share = stop / len(self.readings)
        parts = self.time_ns[:count], self.samples[:count], self.readings[:stop], self.sensors, self.freedom[:stop]
        return Arc(*parts, share * self.information)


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
    parts = [part[good] for part in parts]
    if sensor.unit_length:
        parts = [part / length[good, None] for part, length in zip(parts, lengths, strict=True)]
    return Channel(channel.time_ns[good], *parts)


def _in_body(channel: Channel, sensor: MountedSensor, position: int) -> Array:
    readings = np.zeros(len(channel), READING)
    readings["sensor"] = position
    if sensor.gives_attitude:
        x, y, z, w = _unit_mount(sensor)
        unmount = np.array([[w, z, -y, x], [-z, w, x, y], [y, -x, w, z], [-x, -y, -z, w]])
        readings["value"] = channel.values @ unmount
    else:
        readings["value"][:, :3] = channel.values @ sensor_axes(sensor)
        readings["reference"] = channel.references
    return readings


def _arc(time_ns: Array, observed: list[tuple[MountedSensor, Channel]], gyro: Channel | None) -> Arc:
    sensors = np.zeros(len(observed), SENSOR)
    sensors["whitening"] = [sensor_axes(sensor) / np.array(sensor.axis_noise)[:, None] for sensor, _ in observed]
    sensors["gives_attitude"] = [sensor.gives_attitude for sensor, _ in observed]
    taken_ns = np.concatenate([channel.time_ns for _, channel in observed])
    order = np.argsort(taken_ns, kind="stable")
    readings = np.concatenate([_in_body(c, sensor, i) for i, (sensor, c) in enumerate(observed)], dtype=READING)[order]
    samples = np.zeros(len(time_ns), SAMPLE)
    samples["dt"][:-1] = np.diff(time_ns) / NANOSECONDS
    samples["first"], samples["stop"] = (np.searchsorted(taken_ns[order], time_ns, side) for side in ("left", "right"))
    if gyro:
        # A reading covers the interval that ends at its time. After the last, its rate is held.
        samples["gyro"] = gyro.values[np.minimum(np.searchsorted(gyro.time_ns, time_ns, "right"), len(gyro) - 1)]
    freedom = np.array([2 if s.unit_length and not s.gives_attitude else 3 for s, _ in observed])
    lengths = np.where(sensors["gives_attitude"][readings["sensor"]], 1, np.square(readings["reference"]).sum(axis=1))
    information = lengths @ np.square(sensors["whitening"]).sum(axis=(1, 2))[readings["sensor"]] / 3
    return Arc(time_ns, samples, readings, sensors, freedom[readings["sensor"]], float(information))


def arcs(
    sensors: Mapping[str, MountedSensor], channels: Mapping[str, Channel], gyro: Channel | None, max_gap_ns: int
) -> Iterator[Arc]:
    """Cut at gaps over `max_gap_ns`. Readings must be `usable`, and the `gyro` in body axes.

    A stretch that has only one sample, or only gyro readings, makes no arc.
    """
    times = np.unique(np.concatenate([c.time_ns for c in (*channels.values(), gyro) if c is not None]))
    for time_ns in np.split(times, np.flatnonzero(np.diff(times) > max_gap_ns) + 1):
        if len(time_ns) > 1:
            span = int(time_ns[0]) - 1, int(time_ns[-1])
            observed = [(sensors[name], channel.between(*span)) for name, channel in channels.items()]
            if any(channel for _, channel in observed):
                yield _arc(time_ns, observed, gyro.between(*span) if gyro else None)
