"""One sensor's innovations in a piece of a run, with what the tests need to know about them."""

from typing import Any, Final

import numpy as np

from flightsw.devices import MountedSensor, Sensor, VectorSensor
from flightsw.protocol.codes import Outcome
from flightsw.records import Array
from ground.analysis.verdict.innovations import USUAL_GAIN, Residuals
from ground.data.readings import Channel
from ground.data.tables import QUATERNION, Table, length, stack

# A sighting that fits no star counts as this chi-square, so that a third of them may be false pulses.
_UNIDENTIFIED_SQUARE: Final = 4.0
# Such an estimator claims no sigma, so only a mean as large as the noise counts against it.
_GAIN_WITHOUT_COVARIANCE: Final = 0.3
# Nor does it say how far off it starts. It is allowed so many times a sensor's noise, over about so many readings.
_FIRST_ERROR, _SETTLING_READINGS = 5.0, 500.0
# Times the square of the attitude's variance: that of the second-order terms which a filter leaves out.
_CURVATURE: Final = 10.0
_SIGMAS: Final = ("sigma_attitude_x", "sigma_attitude_y", "sigma_attitude_z")


def _mounted(body: Array, mount: Any) -> Array:
    """Each of the quaternions (n, 4), and then the mount."""
    x, y, z, w = np.divide(mount, np.linalg.norm(mount))
    return np.asarray(body @ np.array([[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z], [x, y, z, w]]))


def _places(times_ns: Array, wanted_ns: Array) -> Array:
    return np.searchsorted(times_ns, wanted_ns).clip(max=len(times_ns) - 1)


def _squares(vectors: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", vectors, vectors))


def _gain(sensor: Sensor, variance: Array) -> tuple[Any, Array]:
    """The part of the variance that is not the sensor's noise is the prediction's. Also, the rows that have none."""
    if sensor.discrete or not hasattr(sensor, "noise"):
        return 2 * USUAL_GAIN, np.zeros(len(variance), bool)
    gain = np.nan_to_num(1 - np.square(sensor.noise) / variance).clip(0, 1)
    bare = ~(gain > 1e-6).any(axis=1)
    return np.where(bare[:, None], _GAIN_WITHOUT_COVARIANCE, gain), bare


def reported(sensor: Sensor, rows: Array, channel: Channel | None, estimates: Table, before: int) -> Residuals | None:
    """From the estimator's innovation packets, of which so many have come `before`."""
    lost = rows["outcome"] == Outcome.UNIDENTIFIED
    if not (tested := (rows["freedom"] > 0) | lost).all():
        rows, lost = rows[tested], lost[tested]
    if not len(rows):
        return None
    axes = 1 if sensor.discrete else min(sensor.error_count, 3)
    time_ns, freedom = rows["time_ns"].astype(np.int64), np.maximum(rows["freedom"], 1)
    values, variance = (rows[name][:, :axes].astype(float, order="F") for name in ("innovation", "variance"))
    square = np.where(lost, _UNIDENTIFIED_SQUARE, rows["ratio"].astype(float) * freedom)
    values[lost], inertial, misfit = 0.0, None, 0.0
    used, (gain, bare) = rows["outcome"] == Outcome.USED, _gain(sensor, variance)
    widening, length_squared = np.ones(len(rows)), np.ones(len(rows))
    if isinstance(sensor, VectorSensor) and not sensor.direction and channel:
        places = _places(channel.time_ns, time_ns)
        read, found = sensor.corrected(channel.values[places]), channel.time_ns[places] == time_ns
        length_squared = _squares(read - values) * found
        misfit = np.nan_to_num((np.sqrt(_squares(read)) - np.sqrt(length_squared)) * found) / max(sensor.axis_noise)
    if isinstance(sensor, MountedSensor) and "qw" in estimates and length(estimates):
        places = _places(estimates["time_ns"], time_ns)
        inertial = _mounted(stack(estimates, QUATERNION)[places], sensor.mount)
        if isinstance(sensor, VectorSensor) and _SIGMAS[0] in estimates:
            second_order = _CURVATURE * length_squared * _squares(stack(estimates, _SIGMAS)[places]) ** 2
            widening += np.nan_to_num(second_order / variance.max(axis=1), posinf=0) * used
    if not any(name.startswith("sigma_") for name in estimates):
        widening += bare * _FIRST_ERROR**2 / (1 + ((before + np.arange(len(rows))) / _SETTLING_READINGS) ** 2)
    return Residuals(
        time_ns, values, variance * widening[:, None], used, freedom, square / widening, gain, inertial, misfit
    )
