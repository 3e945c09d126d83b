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


def _mounted(body: Array, mount: Any) -> Array:
    """Each of the quaternions (n, 4), and then the mount."""
    x, y, z, w = np.divide(mount, np.linalg.norm(mount))
    return np.asarray(body @ np.array([[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z], [x, y, z, w]]))


def _places(times_ns: Array, wanted_ns: Array) -> Array:
    return np.searchsorted(times_ns, wanted_ns).clip(max=len(times_ns) - 1)


def _gain(sensor: Sensor, variance: Array) -> Any:
    """The part of the variance that is not the sensor's noise is the prediction's."""
    if sensor.discrete or not hasattr(sensor, "noise"):
        return 2 * USUAL_GAIN
    gain = np.nan_to_num(1 - np.square(sensor.noise) / variance).clip(0, 1)
    return np.where((gain > 1e-6).any(axis=1, keepdims=True), gain, _GAIN_WITHOUT_COVARIANCE)


def reported(sensor: Sensor, rows: Array, channel: Channel | None, estimates: Table) -> Residuals | None:
    """From the estimator's innovation packets."""
    lost = rows["outcome"] == Outcome.UNIDENTIFIED
    if not (tested := (rows["freedom"] > 0) | lost).all():
        rows, lost = rows[tested], lost[tested]
    if not len(rows):
        return None
    axes = 1 if sensor.discrete else min(sensor.error_count, 3)
    time_ns, freedom = rows["time_ns"].astype(np.int64), np.maximum(rows["freedom"], 1)
    values, variance = (rows[name][:, :axes].astype(float) for name in ("innovation", "variance"))
    square = np.where(lost, _UNIDENTIFIED_SQUARE, rows["ratio"].astype(float) * freedom)
    values[lost], inertial, misfit = 0.0, None, 0.0
    if isinstance(sensor, MountedSensor) and "qw" in estimates and length(estimates):
        inertial = _mounted(stack(estimates, QUATERNION)[_places(estimates["time_ns"], time_ns)], sensor.mount)
    if isinstance(sensor, VectorSensor) and not sensor.direction and channel:
        places = _places(channel.time_ns, time_ns)
        read = channel.values[places]
        misfit = np.linalg.norm(read, axis=1) - np.linalg.norm(read - values, axis=1)
        misfit = np.nan_to_num(misfit * (channel.time_ns[places] == time_ns)) / max(sensor.axis_noise)
    used = rows["outcome"] == Outcome.USED
    return Residuals(time_ns, values, variance, used, freedom, square, _gain(sensor, variance), inertial, misfit)
