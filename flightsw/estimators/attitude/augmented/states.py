"""Which states a scenario asks for, and the records that hold them.

In order: the vector sensors' biases and matrices; three `drivers` of the motion, which are the gyro's scale errors or
the logarithms of the principal moments; each albedo; the gyro's bias or the body rate; and the attitude. All but the
last six are `values`, which count from what the scenario gives as known. Those from the albedos on are `moving`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.devices import Gyro, Photodiodes, VectorSensor
from flightsw.devices.vector import MATRIX_TERMS
from flightsw.estimators.attitude.measurement import MEASUREMENT
from flightsw.models.rigid_body import BODY
from flightsw.records import REAL, Array, Layout, doubles, filled, record

NONE = -1
CORE = 6
"""The states that every attitude filter has."""


@dataclass(frozen=True)
class Group:
    """States that share a telemetry field. `kind` says how they act, and `position` is their sensor's."""

    field: p.Field
    kind: str
    known: Any
    sigma: float
    position: int = 0
    lifetime: float = np.inf


def _groups(vehicle: p.Vehicle, gyro: Gyro | None) -> list[Group]:
    constant, drivers, albedos = [], [], []
    for position, (key, sensor) in enumerate(vehicle.sensors.items()):
        name = key.replace("-", "_")
        if isinstance(sensor, VectorSensor) and sensor.bias_sigma:
            field = p.Field(f"{name}_bias", count=3, unit=sensor.innovation_unit, doc="in the sensor's axes")
            constant.append(Group(field, "bias", sensor.known_bias, sensor.bias_sigma, position))
        if isinstance(sensor, VectorSensor) and np.any(sensor.matrix_sigma):
            known = (sensor.known_matrix + sensor.known_matrix.T) / 2 - np.eye(3)
            for term, (i, j) in MATRIX_TERMS.items():
                field = p.Field(f"{name}_{term}", doc="of the sensor's matrix, less the identity")
                sigma = float(np.broadcast_to(sensor.matrix_sigma, 2)[int(i != j)])
                constant.append(Group(field, "matrix", known[i, j], sigma, position))
        if gyro and sensor is gyro and gyro.scale_sigma:
            field = p.Field(f"{name}_scale", count=3, doc="the diagonal of the gyro's matrix, less 1")
            drivers.append(Group(field, "scale", np.diag(gyro.known_matrix) - 1, gyro.scale_sigma))
        if isinstance(sensor, Photodiodes) and sensor.albedo_sigma:
            field = p.Field(f"{name}_albedo", doc="the share of sunlight that the Earth reflects")
            albedos.append(Group(field, "albedo", sensor.albedo, sensor.albedo_sigma, position, sensor.albedo_time))
    if not gyro and vehicle.spacecraft and vehicle.spacecraft.inertia_sigma:
        field = p.Field("inertia", count=3, unit="kg m^2", doc="the principal moments nearest to each body axis")
        drivers.append(Group(field, "inertia", vehicle.spacecraft.principal[0], vehicle.spacecraft.inertia_sigma))
    return constant + drivers + albedos


def is_called_for(vehicle: p.Vehicle, gyro: Gyro | None) -> bool:
    return bool(_groups(vehicle, gyro) or vehicle.sensors_of(Photodiodes) or (vehicle.spacecraft and not gyro))


class States:
    def __init__(self, vehicle: p.Vehicle, gyro: Gyro | None) -> None:
        self._vehicle, self._gyro, self._groups = vehicle, gyro, _groups(vehicle, gyro)
        self._each = [group for group in self._groups for _ in range(group.field.count)]
        self._kinds = [group.kind for group in self._each]
        self.count = len(self._each) + CORE

    @property
    def telemetry(self) -> tuple[p.Field, ...]:
        fields = [group.field for group in self._groups]
        sigmas = [p.Field(f"sigma_{field.name}", count=field.count, unit=field.unit) for field in fields]
        return (*p.ATTITUDE_FIELDS, *fields, *sigmas)

    @property
    def out(self) -> Layout:
        """The telemetry as the filter sees it. `numbers` are the values, their sigmas, and the covariance."""
        return doubles(q=4, rate=3, bias=3, numbers=2 * len(self._each) + CORE * (CORE + 1) // 2)

    @property
    def filter(self) -> Layout:
        n, moving = self.count, CORE + self._kinds.count("albedo")
        scalars = max([3, *(len(sensor.normals) for sensor in self._vehicle.sensors_of(Photodiodes).values())])
        return record(
            root=(REAL, n, n),
            values=(REAL, n),
            settled_variance=REAL,
            refused="i8",
            saved=(REAL, n, n),
            measurement=MEASUREMENT,
            rows=(REAL, scalars, n),
            residual=(REAL, scalars),
            variance=(REAL, scalars),
            square=REAL,
            correction=(REAL, n),
            work=(REAL, 3, n),
            transition=(REAL, 7, 9),
            noise=(REAL, 3, 3),
            wide=(REAL, moving, 2 * moving),
            corner=(REAL, moving, moving),
            turned=(REAL, 2, 3, 3),
            **({} if self._gyro else {"body": BODY}),
        )

    def _first(self, kind: str) -> Array:
        """For each sensor, the first of its states of this kind."""
        found = np.full(len(self._vehicle.sensors), NONE, "i2")
        for index, group in reversed(list(enumerate(self._each))):
            if group.kind == kind:
                found[group.position] = index
        return found

    def _padded(self, values: list[Any]) -> Array:
        return np.concatenate([*map(np.ravel, values), np.zeros(CORE)])

    @property
    def settings(self) -> dict[str, Any]:
        sensors = self._vehicle.sensors.values()
        return {
            "known": self._padded([group.known for group in self._groups]),
            "sigmas": self._padded([group.sigma for group in self._each]),
            "forgetting": self._padded([1 / group.lifetime for group in self._each]),
            "drivers": next((i for i, kind in enumerate(self._kinds) if kind in ("scale", "inertia")), NONE),
            "shared": self._shared,
            "bias_at": self._first("bias"),
            "matrix_at": self._first("matrix"),
            "albedo_at": self._first("albedo"),
            "albedo": np.array([sensor.albedo if isinstance(sensor, Photodiodes) else 0.0 for sensor in sensors]),
            "light_noise": np.array([sensor.noise if isinstance(sensor, Photodiodes) else 0.0 for sensor in sensors]),
            "sphere": np.array([isinstance(sensor, Photodiodes) and sensor.albedo_sphere for sensor in sensors], "u1"),
            "inverse": np.array([np.linalg.inv(getattr(sensor, "known_matrix", np.eye(3))) for sensor in sensors]),
        }

    @property
    def _shared(self) -> int:
        """How many states come before the drivers: those that a filter and its fallback both have."""
        return self._kinds.count("bias") + self._kinds.count("matrix")

    @property
    def sections(self) -> dict[str, Array]:
        """Two recent copies of those states, then of the gyro's scale and the inertia, for the next filter to start."""
        room = np.zeros((2, self._shared + 6))
        return {"learned": filled(values=room, sigmas=room, time_ns=0)}
