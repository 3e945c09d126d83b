"""The readings that say something about attitude, and how they depend on it and on the parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.devices import AttitudeSensor, VectorSensor
from flightsw.devices.attitude import QUATERNION_TOLERANCE
from flightsw.records import Array
from ground.analysis.alignment.parameters import Parameters
from ground.analysis.screening.readings import LARGEST_READING
from ground.data.errors import InputError
from ground.data.readings import Channel


@dataclass(frozen=True)
class Rows:
    """Three rows for each of n sightings, divided by their `sigma` (n, 3).

    `residual` (n, 3) = `attitude` (n, 3, 3) a + `parameters` (n, 3, r) step + unit noise, where the
    true attitude is the assumed one turned by `a` about the body axes.
    """

    residual: Array
    attitude: Array
    parameters: Array
    sigma: Array


def _usable(name: str, sensor: VectorSensor | AttitudeSensor, channel: Channel) -> Channel:
    """The readings that can be used, at unit length if only directions count."""
    lengths = _lengths(channel.values)
    if sensor.gives_attitude:
        return Channel(channel.time_ns, channel.values)[np.abs(lengths[:, 0] - 1) <= QUATERNION_TOLERANCE]
    references = channel.references
    assert references is not None
    sizes = _lengths(references)
    scaled = (channel.values / lengths, references / sizes) if sensor.unit_length else (channel.values, references)
    return Channel(channel.time_ns, *scaled)[np.isfinite(lengths + sizes)[:, 0]]


def _lengths(vectors: Array) -> Array:
    """A column, with NaN where a vector is zero or absurd."""
    lengths = np.linalg.norm(np.clip(vectors, -LARGEST_READING, LARGEST_READING), axis=1, keepdims=True)
    return np.where((lengths > 0) & (lengths < LARGEST_READING), lengths, np.nan)


class Sightings:
    """All sensors' usable readings in time order. Those of one instant share an `epoch`, an index into `epochs_ns`.

    Vector sensors' channels must have references. `sensor` is an index into `parameters.sensors`,
    and `freedom` is how many of the three rows carry noise.
    """

    def __init__(self, channels: Mapping[str, Channel], parameters: Parameters) -> None:
        self.parameters = parameters
        usable = {n: _usable(n, s, channels[n]) for n, s in parameters.sensors.items() if channels.get(n)}
        self.channels = {name: channel for name, channel in usable.items() if channel}
        if not self.channels:
            raise InputError("the logs have no usable reading of a vector or attitude sensor, so nothing to align")
        names = list(parameters.sensors)
        time_ns = np.concatenate([channel.time_ns for channel in self.channels.values()])
        order = np.argsort(time_ns, kind="stable")
        self.time_ns = time_ns[order]
        self.sensor = np.concatenate([np.full(len(c), names.index(n)) for n, c in self.channels.items()])[order]
        self.epochs_ns, self.epoch = np.unique(self.time_ns, return_inverse=True)
        directions = [sensor.unit_length and not sensor.gives_attitude for sensor in parameters.sensors.values()]
        self.freedom = np.where(directions, 2, 3)[self.sensor]

    def __len__(self) -> int:
        return len(self.time_ns)

    def of(self, name: str) -> Array:
        """Which of the sightings are this sensor's."""
        return np.flatnonzero(self.sensor == list(self.parameters.sensors).index(name))

    def _each(self, values: Array) -> Iterator[tuple[str, Channel, Array, Rotation]]:
        for name, channel in self.channels.items():
            yield name, channel, self.of(name), self.parameters.mount(values, name)

    def profiles(self, values: Array) -> tuple[Array, Array]:
        """For Wahba's problem: each sighting's inertial times body direction (n, 3, 3), and its weight (n)."""
        profiles, weights = np.empty((len(self), 3, 3)), np.empty(len(self))
        for name, channel, mine, mount in self._each(values):
            weights[mine] = 1 / np.mean(np.square(self.parameters.sensors[name].axis_noise))
            if channel.references is None:
                profiles[mine] = (Rotation.from_quat(channel.values) * mount.inv()).as_matrix() / 2
                continue
            scale, bias = self.parameters.errors(values, name)
            body = mount.apply(np.linalg.solve(np.eye(3) + scale, (channel.values - bias).T).T)
            sizes = _lengths(channel.references)
            profiles[mine] = np.nan_to_num((channel.references / sizes)[:, :, None] * (body / _lengths(body))[:, None])
            weights[mine] *= sizes[:, 0] ** 2
        return profiles, weights

    def linearise(self, values: Array, attitudes: Rotation, blur: Array | None = None) -> Rows:
        """About an attitude for each sighting. `blur` (n) is that attitude's own variance, where it counts as noise."""
        parameters, count = self.parameters, len(self)
        residual, sigma = np.empty((count, 3)), np.empty((count, 3))
        by_attitude, by_parameter = np.empty((count, 3, 3)), np.zeros((count, 3, parameters.size))
        for name, channel, mine, mount in self._each(values):
            to_sensor = (attitudes[mine] * mount).inv()
            own = np.zeros((len(mine), 3, parameters.size))
            if channel.references is None:
                residual[mine] = (to_sensor * Rotation.from_quat(channel.values)).as_rotvec()
                by_attitude[mine], size = mount.inv().as_matrix(), np.ones((len(mine), 1))
            else:
                scale, bias = parameters.errors(values, name)
                seen, size = to_sensor.apply(channel.references), _lengths(channel.references)
                residual[mine] = channel.values - seen - seen @ scale - bias
                by_attitude[mine] = (np.eye(3) + scale) @ np.cross(np.eye(3), seen[:, None]) @ mount.inv().as_matrix()
                own[:, :, parameters.columns(name, "scale")] = (parameters.scale_basis(name) @ seen.T).T
                if (name, "bias") in parameters.blocks:
                    own[:, :, parameters.columns(name, "bias")] = np.eye(3)
            own[:, :, parameters.columns(name, "misalignment")] = by_attitude[mine]
            by_parameter[mine] = own
            extra = 0.0 if blur is None else blur[mine, None] * size**2
            sigma[mine] = np.sqrt(np.square(parameters.sensors[name].axis_noise) + extra)
        return Rows(residual / sigma, by_attitude / sigma[:, :, None], by_parameter / sigma[:, :, None], sigma)


def best_attitudes(profiles: Array) -> Rotation:
    """Wahba's problem for each summed profile, by singular value decomposition."""
    left, _, right = np.linalg.svd(profiles)
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    return Rotation.from_matrix(left @ right)
