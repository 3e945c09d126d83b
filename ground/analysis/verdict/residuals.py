"""One sensor's innovations in a piece of a run, with what the tests need to know about them."""

import math
from typing import Any, Final

import numpy as np

from flightsw.devices import MountedSensor, Sensor, VectorSensor
from flightsw.jit.long_loops import long_loop
from flightsw.protocol.codes import Outcome
from flightsw.records import Array
from ground.analysis.verdict.innovations import USUAL_GAIN, Residuals
from ground.data.flown_frames import Innovations
from ground.data.readings import Channel
from ground.data.tables import QUATERNION, Table, column_or_nan, length

# A sighting that fits no star counts as this chi-square, so that a third of them may be false pulses.
_UNIDENTIFIED_SQUARE: Final = 4.0
# Such an estimator claims no sigma, so only a mean as large as the noise counts against it.
_GAIN_WITHOUT_COVARIANCE: Final = 0.3
# Nor does it say how far off it starts. It is allowed so many times a sensor's noise, over about so many readings.
_FIRST_ERROR, _SETTLING_READINGS = 5.0, 500.0
# Times the square of the attitude's variance: that of the second-order terms which a filter leaves out.
_CURVATURE: Final = 10.0
_SIGMAS: Final = ("sigma_attitude_x", "sigma_attitude_y", "sigma_attitude_z")


@long_loop(outputs=2)
def _find_gains(variance: Array, noise: Array, gain: Array, bare: Array) -> None:
    """The part of the variance that is not the sensor's noise is the prediction's. Some readings have none."""
    for k in range(len(bare)):
        most = 0.0
        for i in range(len(noise)):
            share = 1 - noise[i] * noise[i] / variance[i, k]
            gain[i, k] = min(share, 1.0) if share > 0 else 0.0
            most = max(most, gain[i, k])
        bare[k] = not most > 1e-6
        for i in range(len(noise) if bare[k] else 0):
            gain[i, k] = _GAIN_WITHOUT_COVARIANCE


@long_loop(outputs=2)
def _compare_lengths(time_ns: Array, values: Array, read_ns: Array, read: Array, square: Array, misfit: Array) -> None:
    """The `square` of each predicted vector, and its reading's length less its own. Zero where there is no reading."""
    at = 0
    for k in range(len(time_ns)):
        while at > 0 and read_ns[at - 1] >= time_ns[k]:
            at -= 1
        while at < len(read_ns) - 1 and read_ns[at] < time_ns[k]:
            at += 1
        measured = predicted = 0.0
        for i in range(3 if read_ns[at] == time_ns[k] else 0):
            measured += read[at, i] * read[at, i]
            predicted += (read[at, i] - values[i, k]) * (read[at, i] - values[i, k])
        apart = np.sqrt(measured) - np.sqrt(predicted)
        square[k], misfit[k] = predicted, 0.0 if np.isnan(apart) else apart


@long_loop(outputs=2)
def _look_up_attitudes(
    time_ns: Array, estimated_ns: Array, states: tuple[Array, ...], mount: Array, inertial: Array, variance: Array
) -> None:
    """`states` are the quaternion and the three sigmas. Gives the sensor's quaternion, and the attitude's variance."""
    (qx, qy, qz, qw, sx, sy, sz), a, b, c, d, at = states, mount[0], mount[1], mount[2], mount[3], 0
    for k in range(len(time_ns)):
        while at > 0 and estimated_ns[at - 1] >= time_ns[k]:
            at -= 1
        while at < len(estimated_ns) - 1 and estimated_ns[at] < time_ns[k]:
            at += 1
        x, y, z, w = qx[at], qy[at], qz[at], qw[at]
        inertial[0, k], inertial[1, k] = w * a + d * x + y * c - z * b, w * b + d * y + z * a - x * c
        inertial[2, k], inertial[3, k] = w * c + d * z + x * b - y * a, w * d - x * a - y * b - z * c
        variance[k] = sx[at] * sx[at] + sy[at] * sy[at] + sz[at] * sz[at]


def _gain(sensor: Sensor, variance: Array) -> tuple[Any, Array]:
    gain, bare = np.empty_like(variance), np.zeros(variance.shape[1], bool)
    if sensor.discrete or not hasattr(sensor, "noise"):
        return 2 * USUAL_GAIN, bare
    _find_gains(variance, np.ones(len(variance)) * sensor.noise, gain, bare)
    return gain.T, bare


def reported(
    sensor: Sensor, rows: Innovations, channel: Channel | None, estimates: Table, before: int
) -> Residuals | None:
    """From the estimator's innovation packets, of which so many have come `before`."""
    lost = rows.outcome == Outcome.UNIDENTIFIED.value
    if not (tested := (rows.freedom > 0) | lost).all():
        rows, lost = rows[tested], lost[tested]
    if not (count := len(lost)):
        return None
    axes = 1 if sensor.discrete else min(sensor.error_count, 3)
    time_ns, freedom, values, variance = (
        rows.time_ns,
        np.maximum(rows.freedom, 1),
        rows.values[:axes],
        rows.variance[:axes],
    )
    square, used = rows.ratio * freedom, rows.outcome == Outcome.USED.value
    if lost.any():
        values, square[lost] = np.where(lost, 0.0, values), _UNIDENTIFIED_SQUARE
    (gain, bare), inertial = _gain(sensor, variance), None
    widening: Any = 1.0
    length_squared: Any = 1.0
    misfit: Any = 0.0
    if isinstance(sensor, VectorSensor) and not sensor.direction and channel:
        length_squared, misfit = np.empty((2, count))
        read = np.asarray(sensor.corrected(channel.values), float)
        _compare_lengths(time_ns, values, channel.time_ns, read, length_squared, misfit)
        misfit /= max(sensor.axis_noise)
    if isinstance(sensor, MountedSensor) and "qw" in estimates and length(estimates):
        inertial, unknown = np.empty((count, 4)), np.empty(count)
        states = tuple(
            np.require(column_or_nan(estimates, name), float, ["C", "W"]) for name in (*QUATERNION, *_SIGMAS)
        )
        mount = np.divide(sensor.mount, math.hypot(*sensor.mount))
        _look_up_attitudes(time_ns, estimates["time_ns"], states, mount, inertial.T, unknown)
        if isinstance(sensor, VectorSensor):
            more = _CURVATURE * length_squared * unknown * unknown / variance.max(axis=0)
            widening += np.where(used & np.isfinite(more), more, 0.0)
    if not any(name.startswith("sigma_") for name in estimates):
        widening += bare * _FIRST_ERROR**2 / (1 + ((before + np.arange(count)) / _SETTLING_READINGS) ** 2)
    return Residuals(
        time_ns, values.T, (variance * widening).T, used, freedom, square / widening, gain, inertial, misfit
    )
