"""Readings as scalar measurements of all the states: `state.residual` = `state.rows` . error + noise.

Each function returns how many scalars it made.
"""

import math

from flightsw import plugin as p
from flightsw.devices.vector import MATRIX_TERMS
from flightsw.estimators.attitude.augmented.states import CORE
from flightsw.estimators.attitude.measurement import linearise
from flightsw.kernels.linalg import clamp, fill, set_diagonal
from flightsw.kernels.quaternion import quaternion, rotate_back
from flightsw.kernels.rows import add_scaled_row, row_product, scale_row
from flightsw.kernels.vector import Values, Vector, add, cross, dot, norm, scale, subtract, times, vector
from flightsw.models.kinematics import attitude_at
from flightsw.models.orbit import propagate
from flightsw.models.photodiodes import earth_light, earth_view, sphere_light, sun_direction
from flightsw.records import Array, Record

_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_TERMS = tuple(MATRIX_TERMS.values())
# An error that is the same from one reading to the next counts for this many times its variance.
_PERSISTENCE = 30.0
# A photodiode's cosine must be above this, by two of its sigmas, for the Sun to be surely on its face.
_GRAZING = 0.1
_PARALLEL = 0.999_999
_DARK_SIGMAS = 5.0
_WHOLE_SUN = 0.93


@p.kernel
def attitude_variance(root: Array) -> float:
    n = p.shape(root)[0]
    return float(
        row_product(root, n - 3, root, n - 3)
        + row_product(root, n - 2, root, n - 2)
        + row_product(root, n - 1, root, n - 1)
    )


@p.kernel
def _variance_along(state: Record, row: Values) -> float:
    """Of `row` . attitude error."""
    n = p.shape(state.root)[0]
    scale_row(state.work, 0, state.root, n - 3, row[0])
    add_scaled_row(state.work, 0, state.root, n - 2, row[1])
    add_scaled_row(state.work, 0, state.root, n - 1, row[2])
    return float(row_product(state.work, 0, state.work, 0))


@p.entry
def _curvature(state: Record, seen: Vector) -> float:
    """The variance that stands for a x (a x seen) / 2, the part of a vector's error that the rows leave out.

    What was already in the attitude's error at the last correction recurs, and so counts for more.
    """
    total = attitude_variance(state.root)
    across = max(dot(seen, seen) * total - _variance_along(state, seen), 0.0)
    lasting = min(state.settled_variance / total, 1.0) if total > 0.0 else 0.0
    return 0.5 * across * total * (1.0 + _PERSISTENCE * lasting * lasting)


@p.kernel
def _states_of(state: Record, table: Array, reading: Record, count: int) -> int:
    """The first of this sensor's `count` states in a table of the settings, or a negative number."""
    first = int(table[min(reading.sensor, p.shape(table)[0] - 1)])
    return first if first + count <= p.shape(state.root)[0] - CORE else -1


@p.kernel
def _term_times(term: int, v: Vector) -> Vector:
    """What one of a symmetric matrix's six terms makes of `v`."""
    i, j = _TERMS[term]
    return scale(_AXES[i], v[i]) if i == j else add(scale(_AXES[i], v[j]), scale(_AXES[j], v[i]))


@p.entry
def _distortion(state: Record, matrix_at: int, v: Vector) -> Vector:
    total = (0.0, 0.0, 0.0)
    for term in range(len(_TERMS) if matrix_at >= 0 else 0):
        total = add(total, scale(_term_times(term, v), state.values[matrix_at + term]))
    return total


@p.kernel
def _set_column(rows: Array, index: int, change: Vector, along: Vector, gain: float) -> None:
    """Scaling to unit length takes out the part of a change that is `along` the vector."""
    rows[0, index], rows[1, index], rows[2, index] = scale(subtract(change, scale(along, dot(along, change))), gain)


@p.entry
def measure_vector(bus: Record, state: Record, settings: Record, reading: Record) -> int:
    """The reading is truth + inverse x (matrix x truth + bias), where the inverse is of the known matrix."""
    sensor, rows, n = p.sensor_of(bus, reading), state.rows, p.shape(state.root)[0]
    inverse = settings.inverse[min(reading.sensor, p.shape(settings.inverse)[0] - 1)]
    bias_at = _states_of(state, settings.bias_at, reading, 3)
    matrix_at = _states_of(state, settings.matrix_at, reading, len(_TERMS))
    seen = rotate_back(attitude_at(bus.solution, reading.time_ns), reading.reference)
    exact = rotate_back(sensor.mount, seen)
    error = _distortion(state, matrix_at, exact)
    predicted = add(exact, times(inverse, add(error, state.values[bias_at:]) if bias_at >= 0 else error))
    gain = 1.0 / norm(predicted) if sensor.direction else 1.0
    along = scale(predicted, gain if sensor.direction else 0.0)
    curvature = _curvature(state, seen)
    set_diagonal(rows, 0.0)
    for k in range(3):
        state.residual[k] = reading.value[k] - gain * predicted[k]
        state.variance[k] = sensor.variance[k] + curvature
        change = rotate_back(sensor.mount, cross(seen, _AXES[k]))
        _set_column(rows, n - 3 + k, add(change, times(inverse, _distortion(state, matrix_at, change))), along, gain)
        if bias_at >= 0:
            _set_column(rows, bias_at + k, times(inverse, _AXES[k]), along, gain)
    for term in range(len(_TERMS) if matrix_at >= 0 else 0):
        _set_column(rows, matrix_at + term, times(inverse, _term_times(term, exact)), along, gain)
    return 3


@p.entry
def measure_attitude(bus: Record, state: Record, reading: Record) -> int:
    seen, n = state.measurement, p.shape(state.root)[0]
    linearise(bus, reading, attitude_at(bus.solution, reading.time_ns), p.sensor_of(bus, reading).mount, seen)
    set_diagonal(state.rows, 0.0)
    for i in range(3):
        state.residual[i], state.variance[i] = seen.residual[i], seen.variance[i]
        state.rows[i, n - 3], state.rows[i, n - 2], state.rows[i, n - 1] = vector(seen.rows[i])
    return 3


@p.kernel
def no_photodiodes(bus: Record, state: Record, settings: Record, reading: Record) -> int:
    return 0


@p.kernel
def _opposite_of(normals: Array, index: int) -> int:
    """The later photodiode that faces the other way, or -1. Where several face one way, only the last has one."""
    found = -1
    for other in range(len(normals)):
        cosine = dot(normals[index], normals[other])
        if other > index and cosine > _PARALLEL:
            return -1
        if other > index and found < 0 and cosine < -_PARALLEL:
            found = other
    return found


@p.entry
def _earth_light(
    normal: Vector, nadir: Vector, sun: Vector, reach: float, day: float, sphere: int
) -> tuple[float, float]:
    light, doubt = earth_light(normal, nadir, reach, day)
    return sphere_light(dot(normal, nadir), dot(normal, sun), -dot(nadir, sun), reach) if sphere else light, doubt


@p.entry
def measure_photodiodes(bus: Record, state: Record, settings: Record, reading: Record) -> int:
    """One scalar for each that surely faces the Sun; none in any shadow, or with an albedo and no orbit.

    Two that face apart, with the Sun grazing them, give one more: whichever is lit, their difference is the cosine.
    """
    position, n = min(reading.sensor, p.shape(settings.albedo)[0] - 1), p.shape(state.root)[0]
    first, count = p.photodiodes_of(bus, reading)
    count, brightest, noise = min(count, p.shape(state.rows)[0]), 0.0, settings.light_noise[position]
    for i in range(count):
        brightest = max(brightest, reading.value[i])
    if brightest < _GRAZING + _DARK_SIGMAS * noise:
        return 0
    q = quaternion(attitude_at(bus.solution, reading.time_ns))
    albedo_at, albedo = _states_of(state, settings.albedo_at, reading, 1), settings.albedo[position]
    nadir, reach, day = (0.0, 0.0, 0.0), 0.0, 0.0
    if albedo > 0.0 or albedo_at >= 0:
        if not propagate(bus.orbit, reading.time_ns):
            p.raise_event(bus, p.Event.READING_REJECTED, p.Reason.NO_REFERENCE, float(reading.sensor))
            return 0
        nadir, reach, day = earth_view(vector(bus.orbit.x), reading.reference)
        nadir, albedo = rotate_back(q, nadir), albedo + (state.values[albedo_at] if albedo_at >= 0 else 0.0)
    sun, made = rotate_back(q, reading.reference), 0
    curvature, seen, expected = _curvature(state, sun), 0.0, 0.0
    cells, sphere = bus.photodiodes.normals[first : first + count], int(settings.sphere[position])
    for i in range(count):
        normal = vector(cells[i])
        cosine, row = dot(normal, sun), cross(normal, sun)
        margin = _GRAZING + 2.0 * math.sqrt(_variance_along(state, row))
        other = _opposite_of(cells, i) if settings.use_grazing and abs(cosine) <= margin else -1
        if not (cosine > margin or other >= 0):
            continue
        light, doubt = _earth_light(normal, nadir, sun, reach, day, sphere)
        value, variance = reading.value[i], noise * noise + doubt * doubt
        seen, expected = seen + value, expected + abs(cosine)
        if other >= 0:
            behind, doubt = _earth_light(vector(cells[other]), nadir, sun, reach, day, sphere)
            value, light, seen = value - reading.value[other], light - behind, seen + reading.value[other]
            variance += noise * noise + doubt * doubt
        fill(state.rows[made], 0.0)
        state.rows[made, n - 3], state.rows[made, n - 2], state.rows[made, n - 1] = row
        if albedo_at >= 0:
            state.rows[made, albedo_at] = light
        state.residual[made] = value - cosine - clamp(albedo, -1.0, 2.0) * light
        state.variance[made] = variance + curvature
        made += 1
    # A wrong attitude may dim some cells, but only the penumbra shortens the Sun's vector too.
    if day == 0.0 and seen < _WHOLE_SUN * expected:
        return made if norm(sun_direction(cells, reading.value)) > _WHOLE_SUN else 0
    return made
