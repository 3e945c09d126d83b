"""Readings as measurements of the attitude error `a`, in body axes: the true attitude is `turn(q, a)`."""

import numpy as np

from flightsw import devices
from flightsw import plugin as p
from flightsw.kernels import attitude_matrix, compose, cross, dot, rotate_back, rotation_between, store
from flightsw.kernels.quaternion import quaternion
from flightsw.kernels.vector import Values
from flightsw.records import REAL, Array, Record, record

MEASUREMENT = record(residual=(REAL, 3), rows=(REAL, 3, 3), variance=(REAL, 3), freedom="i8")
"""Three independent scalars, one for each sensor axis: residual = rows a + noise."""


def error_names(*vectors: str) -> tuple[str, ...]:
    return tuple(f"{vector}_{axis}" for vector in vectors for axis in "xyz")


def check_observable(vehicle: p.Vehicle) -> None:
    kinds = devices.VectorSensor | devices.AttitudeSensor | devices.Photodiodes
    if not any(isinstance(sensor, kinds) for sensor in vehicle.sensors.values()):
        raise ValueError("it needs a vector sensor or an attitude sensor")


def body_axis_variance(sensor: devices.MountedSensor) -> Array:
    """The variance of a sensor's noise on each body axis."""
    return np.asarray(np.square(sensor.to_body * sensor.axis_noise).sum(axis=1))


def angle_walk_variance(gyro: devices.Gyro, vehicle: p.Vehicle) -> Array:
    """What the attitude's variance gains in a second on each body axis: the gyro's noise, or the rounding if more."""
    rounding = float(np.finfo(vehicle.real).eps) ** 2 / vehicle.flight.period
    return np.asarray(np.maximum(body_axis_variance(gyro), rounding))


@p.entry
def linearise(bus: Record, reading: Record, q: Values, mount: Values, measurement: Record) -> None:
    """Fill `measurement` for a reading that observes the attitude, about `q` and the sensor's `mount`."""
    sensor = p.sensor_of(bus, reading)
    x, y, z, w = quaternion(mount)
    body_axes = attitude_matrix((x, y, z, w))
    store(measurement.variance, sensor.variance)
    if reading.kind == devices.ATTITUDE:
        store(measurement.residual, rotation_between(compose(quaternion(q), (x, y, z, w)), reading.value))
        for axis in range(3):
            for i in range(3):
                measurement.rows[axis, i] = body_axes[axis][i]
        measurement.freedom = 3
        return
    predicted = rotate_back(q, reading.reference)
    for axis in range(3):
        measurement.residual[axis] = reading.value[axis] - dot(body_axes[axis], predicted)
        row = cross(body_axes[axis], predicted)
        for i in range(3):
            measurement.rows[axis, i] = row[i]
    measurement.freedom = 2 if sensor.direction else 3
