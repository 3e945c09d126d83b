"""The readings that say something about attitude, and how they depend on it and on the parameters."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.devices import AttitudeSensor, VectorSensor
from flightsw.devices.attitude import QUATERNION_TOLERANCE
from flightsw.jit import host_function
from flightsw.kernels.quaternion import attitude_matrix, compose, normalise, rotate_back, rotation_between
from flightsw.kernels.vector import Vector, dot, norm, subtract, unit, vector
from flightsw.records import Array
from ground.analysis.alignment.parameters import Parameters
from ground.analysis.matrices import ZERO_VECTOR, apply, cross_rows, matrix, times
from ground.analysis.screening.readings import LARGEST_READING, lengths
from ground.data.errors import InputError
from ground.data.readings import Channel

# Sightings that are linearised at once. Their rows take kilobytes each, so a long log's are never all kept.
_BLOCK: Final = 8192


class Rows(NamedTuple):
    """Three rows for each of n sightings, divided by their `sigma` (n, 3).

    `residual` (n, 3) = `attitude` (n, 3, 3) a + `parameters` (n, 3, r) step + unit noise, where the
    true attitude is the assumed one turned by `a` about the body axes.
    """

    residual: Array
    attitude: Array
    parameters: Array
    sigma: Array


class _Sensor(NamedTuple):
    """It reads `gain` truth + `bias`. The last three are its columns among the parameters."""

    gives_attitude: bool
    unit_length: bool
    noise: Array
    mount: Array
    gain: Array
    bias: Array
    scale_basis: Array
    misalignment_at: Array
    bias_at: Array
    scale_at: Array


@host_function
def _fill_rows(
    sensor: _Sensor, values: Array, references: Array, mine: Array, attitudes: Array, blur: Array, rows: Rows
) -> None:
    """The sensor's k-th reading is sighting `mine[k]`."""
    axes, gain = attitude_matrix(sensor.mount), matrix(sensor.gain)
    seen: Vector = ZERO_VECTOR
    for k in range(len(mine)):
        i = mine[k]
        q = compose(attitudes[i], sensor.mount)
        if sensor.gives_attitude:
            residual, slopes, size = rotation_between(q, normalise(values[k])), axes, 1.0
        else:
            read, seen = vector(values[k]), rotate_back(q, references[k])
            if sensor.unit_length:
                read, seen = unit(read), unit(seen)
            residual = subtract(subtract(read, apply(gain, seen)), sensor.bias)
            slopes, size = times(cross_rows(gain, seen), axes), norm(seen)
        for axis in range(3):
            rows.sigma[i, axis] = sigma = math.sqrt(sensor.noise[axis] ** 2 + blur[i] * size**2)
            rows.residual[i, axis] = residual[axis] / sigma
            for j in range(3):
                rows.attitude[i, axis, j] = slopes[axis][j] / sigma
                rows.parameters[i, axis, sensor.misalignment_at[j]] = rows.attitude[i, axis, j]
            for j in range(len(sensor.scale_at)):
                rows.parameters[i, axis, sensor.scale_at[j]] = dot(sensor.scale_basis[j, axis], seen) / sigma
            if len(sensor.bias_at):
                rows.parameters[i, axis, sensor.bias_at[axis]] = 1.0 / sigma


def _usable(sensor: VectorSensor | AttitudeSensor, channel: Channel) -> Channel:
    if sensor.gives_attitude:
        good = np.abs(lengths(channel.values) - 1) <= QUATERNION_TOLERANCE
    else:
        assert channel.references is not None
        sizes = lengths(channel.values), lengths(channel.references)
        good = (np.minimum(*sizes) > 0) & (np.maximum(*sizes) < LARGEST_READING)
    return channel if good.all() else channel[good]


def blocks(bounds: Array) -> list[slice]:
    """Ranges of groups, such as epochs, that are linearised at once. Group i's sightings begin at `bounds[i]`."""
    cuts = np.unique(np.searchsorted(bounds, [*range(0, bounds[-1], _BLOCK), bounds[-1]]))
    return [slice(first, stop) for first, stop in pairwise(cuts.tolist())]


class Sightings:
    """All sensors' usable readings in time order. Those of one instant share an `epoch`, an index into `epochs_ns`,
    and begin at its `bounds`.

    Vector sensors' channels must have references. `sensor` is an index into `parameters.sensors`,
    and `freedom` is how many of the three rows carry noise. A `span` of sightings has whole epochs.
    """

    def __init__(self, channels: Mapping[str, Channel], parameters: Parameters) -> None:
        self.parameters = parameters
        usable = {n: _usable(s, channels[n]) for n, s in parameters.sensors.items() if channels.get(n)}
        self.channels = {name: channel for name, channel in usable.items() if channel}
        if not self.channels:
            raise InputError("the logs have no usable reading of a vector or attitude sensor, so nothing to align")
        names = list(parameters.sensors)
        time_ns = np.concatenate([channel.time_ns for channel in self.channels.values()])
        owners = np.concatenate([np.full(len(c), names.index(n), "u1") for n, c in self.channels.items()])
        self.sensor = owners[np.argsort(time_ns, kind="stable")]
        time_ns.sort(kind="stable")
        self.bounds = np.flatnonzero(np.concatenate([[True], time_ns[1:] > time_ns[:-1], [True]]))
        self.epochs_ns = time_ns[self.bounds[:-1]]
        self.epoch = np.repeat(np.arange(len(self.epochs_ns), dtype="i4"), np.diff(self.bounds))
        directions = [sensor.unit_length and not sensor.gives_attitude for sensor in parameters.sensors.values()]
        self.freedom = np.where(directions, 2, 3).astype("u1")[self.sensor]

    def __len__(self) -> int:
        return len(self.sensor)

    def of(self, name: str, span: slice = slice(None)) -> Array:
        """Which of the sightings are this sensor's."""
        return np.flatnonzero(self.sensor[span] == list(self.parameters.sensors).index(name))

    def time_ns(self, which: Array | slice) -> Array:
        return np.asarray(self.epochs_ns[self.epoch[which]])

    def _each(self, span: slice) -> Iterator[tuple[str, Channel, Array]]:
        first_ns, last_ns = self.epochs_ns[self.epoch[span][[0, -1]]].tolist()
        for name, channel in self.channels.items():
            if len(mine := self.of(name, span)):
                yield name, channel.between(first_ns - 1, last_ns), mine

    def profiles(self, values: Array, span: slice) -> tuple[Array, Array]:
        """For Wahba's problem: each sighting's inertial times body direction (n, 3, 3), and its weight (n)."""
        profiles, weights = np.empty((len(self.sensor[span]), 3, 3)), np.empty(len(self.sensor[span]))
        for name, channel, mine in self._each(span):
            sensor, axes = self.parameters.sensors[name], self.parameters.mount(values, name).inv().as_matrix()
            weights[mine] = 1 / np.mean(np.square(sensor.axis_noise))
            if channel.references is None:
                profiles[mine] = Rotation.from_quat(channel.values).as_matrix() @ axes / 2
                continue
            scale, bias = self.parameters.errors(values, name)
            body, sizes = (
                (channel.values - bias) @ (np.linalg.inv(np.eye(3) + scale).T @ axes),
                lengths(channel.references),
            )
            body /= np.maximum(lengths(body), 1 / LARGEST_READING)[:, None]
            profiles[mine] = (channel.references / sizes[:, None])[:, :, None] * body[:, None]
            weights[mine] *= 1.0 if sensor.unit_length else sizes**2
        return profiles, weights

    def linearise(self, values: Array, span: slice, attitudes: Array, blur: Array | None = None) -> Rows:
        """About a quaternion for each sighting. `blur` (n) is that attitude's variance, where it counts as noise."""
        parameters, count = self.parameters, len(attitudes)
        rows = Rows(*(np.zeros((count, 3, *more)) for more in ((), (3,), (parameters.size,), ())))
        for name, channel, mine in self._each(span):
            own, (scale, bias) = parameters.sensors[name], parameters.errors(values, name)
            sensor = _Sensor(
                own.gives_attitude,
                own.unit_length,
                np.array(own.axis_noise, float),
                parameters.mount(values, name).as_quat(),
                np.eye(3) + scale,
                bias,
                parameters.scale_basis(name),
                *(parameters.columns(name, what) for what in ("misalignment", "bias", "scale")),
            )
            # Copies, so that one compilation serves whatever layout a log's columns have.
            read = np.array(channel.values, float, order="C")
            references = read if channel.references is None else np.array(channel.references, float, order="C")
            _fill_rows(sensor, read, references, mine, attitudes, np.zeros(count) if blur is None else blur, rows)
        return rows


def best_attitudes(profiles: Array) -> Rotation:
    """Wahba's problem for each summed profile, by singular value decomposition."""
    left, _, right = np.linalg.svd(profiles)
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    return Rotation.from_matrix(left @ right)
