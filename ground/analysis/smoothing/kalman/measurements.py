"""What a reading says of the state, with its linearisation."""

import math
from typing import Final

from flightsw.devices.vector import MATRIX_TERMS
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import clamp, fill, set_diagonal, store
from flightsw.kernels.quaternion import quaternion, rotate_back, rotation_between
from flightsw.kernels.vector import Vector, add, cross, dot, norm, scale, subtract, vector
from flightsw.models.photodiodes import earth_light, sphere_light
from flightsw.records import Array, Record
from ground.analysis.matrices import apply, matrix
from ground.analysis.smoothing.arc import PHOTODIODE_FREEDOM
from ground.analysis.smoothing.kalman.problem import ABSENT, Work, attitude, part

_TERMS: Final = tuple(MATRIX_TERMS.values())
# A photodiode is poorly modelled at grazing light. Its sigma grows by this as the cosine falls from twice this to it.
_GRAZING: Final = 0.1
_NUDGE: Final = 1e-6


@entry
def measure(reading: Record, sensor: Record, x: Array, work: Work) -> None:
    """Fill the work's whitened `residual`, in the sensor's axes, and the `rows` by which an error explains it."""
    a, whitening = len(x) - 4, matrix(sensor.whitening)
    set_diagonal(work.rows, 0.0)
    if sensor.gives_attitude:
        store(work.residual, apply(whitening, rotation_between(attitude(x), quaternion(reading.value))))
        for i in range(3):
            store(work.rows[i, a:], whitening[i])
        return
    predicted = rotate_back(attitude(x), vector(reading.reference))
    if sensor.freedom == PHOTODIODE_FREEDOM:
        _photodiode(reading, sensor, predicted, x, work)
    elif sensor.bias != ABSENT or sensor.matrix != ABSENT:
        _uncalibrated(reading, sensor, predicted, x, work)
    else:
        store(work.residual, apply(whitening, subtract(vector(reading.value), predicted)))
        for i in range(3):
            store(work.rows[i, a:], cross(whitening[i], predicted))


@kernel
def _axis(sensor: Record, i: int) -> Vector:
    return scale(vector(sensor.whitening[i]), 1.0 / norm(sensor.whitening[i]))


@entry
def _uncalibrated(reading: Record, sensor: Record, predicted: Vector, x: Array, work: Work) -> None:
    """It reads (I + a symmetric matrix) truth + bias, in its own axes."""
    a, rows, expected = len(x) - 4, work.rows, work.residual
    axes = _axis(sensor, 0), _axis(sensor, 1), _axis(sensor, 2)
    seen = apply(axes, predicted)
    for i in range(3):
        expected[i] = seen[i]
        store(rows[i, a:], cross(axes[i], predicted))
        if sensor.bias != ABSENT:
            expected[i] += x[sensor.bias + i]
            rows[i, sensor.bias + i] = 1.0
    for term in range(0 if sensor.matrix == ABSENT else len(_TERMS)):
        at, (i, j) = sensor.matrix + term, _TERMS[term]
        for _ in range(1 + (i != j)):
            expected[i] += x[at] * seen[j]
            rows[i, at] = seen[j]
            store(rows[i, a:], add(part(rows[i], a), scale(cross(axes[j], predicted), x[at])))
            i, j = j, i
    if sensor.freedom == 2:
        # Only the direction is read.
        inverse = 1.0 / norm(expected)
        store(expected, scale(expected, inverse))
        for j in range(len(x) - 1):
            store(rows[:, j], scale(subtract(rows[:, j], scale(expected, dot(expected, rows[:, j]))), inverse))
    for i in range(3):
        weight = norm(sensor.whitening[i])
        expected[i] = weight * (dot(axes[i], reading.value) - expected[i])
        for j in range(len(x) - 1):
            rows[i, j] *= weight


@entry
def _photodiode(reading: Record, sensor: Record, sun: Vector, x: Array, work: Work) -> None:
    a, normal = len(x) - 4, _axis(sensor, 0)
    earth = rotate_back(attitude(x), part(reading.value, 1))
    reach = norm(earth)
    nadir = scale(earth, 1.0 / reach if reach > 0.0 else 0.0)
    day, cosine = max(-dot(nadir, sun), 0.0), dot(normal, sun)
    light, model_error = earth_light(normal, nadir, reach, day)
    # The Earth's light depends on the normal's cosines to the nadir and the Sun, so two differences give its slopes.
    if sensor.sphere:
        down, zenith = dot(normal, nadir), -dot(nadir, sun)
        light = sphere_light(down, cosine, zenith, reach)
        slope = (sphere_light(down + _NUDGE, cosine, zenith, reach) - light) / _NUDGE
        sunward = (sphere_light(down, cosine + _NUDGE, zenith, reach) - light) / _NUDGE
    else:
        slope = (earth_light(add(normal, scale(nadir, _NUDGE)), nadir, reach, day)[0] - light) / _NUDGE
        sunward = 0.0
    albedo = sensor.usual_albedo + (0.0 if sensor.albedo == ABSENT else x[sensor.albedo])
    grazing = _GRAZING * clamp(2.0 - cosine / _GRAZING, 0.0, 1.0)
    weight = 1.0 / math.sqrt(1.0 / dot(sensor.whitening[0], sensor.whitening[0]) + model_error**2 + grazing**2)
    fill(work.residual, 0.0)
    work.residual[0] = weight * (reading.value[0] - max(cosine, 0.0) - albedo * light)
    if cosine > _GRAZING:
        brighter = add(scale(sun, 1.0 + albedo * sunward), scale(nadir, albedo * slope))
        store(work.rows[0, a:], scale(cross(normal, brighter), weight))
        if sensor.albedo != ABSENT:
            work.rows[0, sensor.albedo] = weight * light
