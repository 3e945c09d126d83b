"""A log's channels as `smooth` and `align` take them: with references, with mean rates, and without frozen values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro, MountedSensor, Photodiodes, Sensor
from flightsw.devices.sensor import CalibratedSensor
from flightsw.records import Array
from ground.analysis.screening.signs import covered, frozen, runs
from ground.analysis.verdict import Finding
from ground.data.readings import Channel
from ground.scenario import Scenario

LARGEST_READING: Final = 1e30
"""The flight computer's limit too, so that both refuse the same readings."""
_SLIGHT: Final = 0.02
_AT_RANGE: Final = 0.999


@dataclass(frozen=True)
class GyroReadings:
    """The `channel` has mean rates, at times that all differ. Bit i of `frozen` says that axis i was not alive."""

    name: str
    sensor: Gyro
    channel: Channel
    frozen: Array

    def between(self, first_ns: int, last_ns: int) -> "GyroReadings | None":
        rows = slice(*np.searchsorted(self.channel.time_ns, (first_ns - 1, last_ns), "right"))
        return replace(self, channel=self.channel[rows], frozen=self.frozen[rows]) if rows.stop > rows.start else None


def find_gyro(scenario: Scenario, channels: Mapping[str, Channel]) -> GyroReadings | None:
    """The first that has usable readings."""
    for name, gyro in scenario.sensors.items():
        if isinstance(gyro, Gyro) and (channel := channels.get(name)):
            sound = np.flatnonzero((np.abs(channel.values) < LARGEST_READING).all(axis=1))
            sound = sound[np.unique(channel.time_ns[sound], return_index=True)[1]]
            if len(sound):
                channel = channel if len(sound) == len(channel) else channel[sound]
                return GyroReadings(
                    name, gyro, _mean_rates(gyro, calibrated(gyro, channel)), _frozen_axes(gyro, channel)
                )
    return None


def lengths(vectors: Array) -> Array:
    """Of each row, with no copy of the rows. An absurd one may be infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))


def calibrated(sensor: Sensor, channel: Channel) -> Channel:
    """With the known bias and matrix taken out. A zero vector is no reading, and stays one."""
    if not (isinstance(sensor, CalibratedSensor) and sensor.calibrated):
        return channel
    with np.errstate(all="ignore"):
        read = sensor.averages | channel.values.any(axis=1, keepdims=True)
        return replace(channel, values=np.where(read, sensor.corrected(channel.values), 0))


def _frozen_axes(gyro: Gyro, channel: Channel) -> Array:
    mask, count = np.zeros(len(channel), "u1"), len(channel)
    interval = float(np.median(np.diff(channel.time_ns))) / NANOSECONDS if count > 1 else 1.0
    # The known matrix may mix one axis into others.
    mixing = np.abs(np.linalg.inv(gyro.known_matrix))
    spoils = [1, 2, 4] @ (mixing > _SLIGHT * mixing.max())
    for axis, (column, noise) in enumerate(zip(channel.values.T, gyro.axis_noise, strict=True)):
        flags = frozen(column[:, None], noise / np.sqrt(interval))
        # A gyro that clips also touches its limit for a reading or two, and reaches it within an interval.
        flags |= np.isin(column, np.unique(column[flags])) | (np.abs(column) >= _AT_RANGE * (gyro.range or np.inf))
        mask |= covered(runs(flags) + [-1, 1], count).astype("u1") * int(spoils[axis])
    return mask


def _mean_rates(gyro: Gyro, channel: Channel) -> Channel:
    """The rate that makes each interval's turn. Samples are joined by a cubic, and get the coning term."""
    samples = channel.values
    if gyro.sampling != "instant" or len(channel) < 2:
        return Channel(channel.time_ns, samples)
    dt = np.diff(channel.time_ns)[:, None] / NANOSECONDS
    means = (samples[:-1] + samples[1:]) / 2 + np.cross(samples[:-1], samples[1:]) * dt / 12
    if len(dt) > 1:
        bends = 2 * np.diff(np.diff(samples, axis=0) / dt, axis=0) / (dt[:-1] + dt[1:])
        means -= limited_mean(np.vstack([bends[0], bends]), np.vstack([bends, bends[-1]])) * dt**2 / 12
    return Channel(channel.time_ns, np.vstack([samples[0], means]))


def limited_mean(before: Array, after: Array) -> Array:
    """At most twice the smaller, so that a step or a spike on one side does not leak into the other."""
    limit = 2 * np.minimum(np.abs(before), np.abs(after))
    return np.asarray(np.clip((before + after) / 2, -limit, limit))


def without_repeats(name: str, sensor: MountedSensor | Photodiodes, channel: Channel) -> tuple[Channel, list[Finding]]:
    """A stuck sensor would drag a fit along, since its readings agree with each other so well."""
    repeats = frozen(channel.values, float(np.min(sensor.noise)))
    text = f"{name} repeated one value, and was not used meanwhile"
    spans = (channel.time_ns[runs(repeats) - [0, 1]] / NANOSECONDS).tolist()
    return channel[~repeats] if spans else channel, [Finding("stuck", start, end, text, name) for start, end in spans]
