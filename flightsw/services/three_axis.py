"""What three-axis estimators share: readings in time order, the gyro's rate, and the output."""

import math

from flightsw import devices
from flightsw.core.bus import note_innovation, raise_event, report_reading, seconds, sensor_of
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import clamp, fill, store
from flightsw.kernels.quaternion import attitude_matrix, compose, quaternion, rotate_back, rotation_between
from flightsw.kernels.ring import ring_entry, ring_waiting
from flightsw.kernels.vector import Vector, add, cross, dot, scale, subtract, vector
from flightsw.models.kinematics import attitude_at, coast
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record
from flightsw.services.sun_vector import form_sun_vector

ATTITUDE_FIELD = Field("q", count=4, doc="body to inertial, x y z w")
RATE_FIELD = Field("rate", count=3, unit="rad/s", doc="body rate")
BIAS_FIELD = Field("bias", count=3, unit="rad/s", doc="gyro bias, in body axes")
ATTITUDE_ERRORS = ("attitude_x", "attitude_y", "attitude_z")


# The gyro counts as missing once its reading is half an interval overdue, or this long after the last.
_LONGEST_WAIT_NS = 15_000_000_000
# The interval assumed until two gyro readings have shown it.
_FIRST_INTERVAL_NS = 1_500_000_000
_CHANGE_MEMORY = 16.0
_PEAK_FADING = 0.999
_SENSOR_BITS = 64
# In rad/s. A larger sigma of bias can only come from an upset.
_WIDEST_BIAS = 1.0


@kernel
def reading_quota(bus: Record) -> int:
    """The most readings that an estimator takes in one frame."""
    return shape(bus.readings.entries)[0] * 3 // 4


@kernel
def _note_gyro(gyro: Record, reading: Record) -> None:
    for i in range(3):
        step = reading.value[i] - gyro.last[i]
        gyro.change[i] = gyro.change[i] + (step * step - gyro.change[i]) / _CHANGE_MEMORY if gyro.seen else 0.0
    store(gyro.last, reading.value)
    gyro.interval_ns = reading.time_ns - gyro.time_ns if gyro.seen else _FIRST_INTERVAL_NS
    if gyro.seen:
        # It moves by a quarter at most, so that a gap stands out.
        usual, drift = gyro.usual_ns, gyro.usual_ns >> 2
        gyro.usual_ns = clamp(gyro.interval_ns, usual - drift, usual + drift) if drift > 0 else gyro.interval_ns
    gyro.peak = max(dot(reading.value, reading.value), _PEAK_FADING * gyro.peak)
    gyro.time_ns = reading.time_ns
    gyro.seen = 1


@kernel
def is_gap(gyro: Record, interval_ns: int) -> bool:
    """Whether readings are missing from so long an interval: over 1.75 times the usual."""
    return bool(0 < 2 * gyro.usual_ns - (gyro.usual_ns >> 2) < interval_ns)


@kernel
def largest_rate_error(gyro: Record) -> float:
    """Unseen, the body is taken to turn no faster than it lately has, but in any direction."""
    return 2.0 * math.sqrt(gyro.peak)


@entry
def _gap_noise(gyro: Record, gap_ns: int) -> Vector:
    """In a gap the rate goes on changing as it did, on any axis, so the angle's error grows as the time squared."""
    steps, shared = gap_ns / gyro.usual_ns, (gyro.change[0] + gyro.change[1] + gyro.change[2]) / 3.0
    error = scale(add(gyro.change, (shared, shared, shared)), steps * steps)
    limit = largest_rate_error(gyro) ** 2
    return scale((min(error[0], limit), min(error[1], limit), min(error[2], limit)), seconds(gap_ns))


@kernel
def held_rate_noise(gyro: Record, time_ns: int, rate_sigma: float) -> Vector:
    """The squared angle random walk that stands for the error of a rate that no sound reading covers, at `time_ns`.

    A held rate's error is as large as the usual change between gyro readings, or `rate_sigma` before
    the first. It builds up in proportion to time, so its variance grows at twice the time held.
    """
    held_ns = abs(time_ns - gyro.time_ns) if gyro.held else 0
    unknown = rate_sigma * rate_sigma
    noise = scale(vector(gyro.change) if gyro.seen else (unknown, unknown, unknown), 2.0 * seconds(held_ns))
    gap_ns = held_ns if gyro.held else gyro.lapse_ns
    if gyro.seen and is_gap(gyro, gap_ns):
        noise = add(noise, _gap_noise(gyro, gap_ns))
    return add(noise, gyro.fault_noise)


@kernel
def gap_variance(bus: Record) -> Vector:
    """What each axis's variance gains from the solution's time to the frame's, if the gyro is missing."""
    gap_ns = bus.time_ns - bus.gyro.time_ns
    if not (bus.gyro.seen and is_gap(bus.gyro, gap_ns)):
        return 0.0, 0.0, 0.0
    return scale(_gap_noise(bus.gyro, gap_ns), max(seconds(bus.time_ns - bus.solution.time_ns), 0.0))


@kernel
def first_bias_sigma(bus: Record, sigma: float) -> float:
    """`sigma`, or more if the monitor has seen the gyro drift faster than that allows."""
    return float(bus.gyro.bias_sigma) if sigma < bus.gyro.bias_sigma < _WIDEST_BIAS else sigma


@entry
def reading_is_ready(bus: Record) -> bool:
    """Whether to take the next reading now. If so, `bus.gyro.rate` is the rate that leads up to it.

    A gyro reports the mean rate of an interval after that interval, so other readings wait in the
    ring for the gyro reading that covers them. If it is overdue, or the ring is filling, the last
    rate is held.
    """
    readings, gyro = bus.readings, bus.gyro
    waiting = ring_waiting(readings)
    if waiting == 0:
        return False
    first = readings.written - waiting
    time_ns = ring_entry(readings, first).time_ns
    for number in range(first, readings.written):
        covering = ring_entry(readings, number)
        if covering.kind == devices.GYRO and (covering.time_ns >= time_ns or number == first):
            store(gyro.rate, covering.value)
            gyro.held, gyro.lapse_ns = 0, covering.time_ns - gyro.time_ns if gyro.seen else 0
            if number == first:
                _note_gyro(gyro, covering)
            return True
    gyro.held = time_ns > gyro.time_ns or not gyro.seen
    if not gyro.seen and gyro.interval_ns == 0:
        fill(gyro.rate, 0.0)
        gyro.time_ns = time_ns
        gyro.interval_ns = _FIRST_INTERVAL_NS if bus.config.has_gyro else 1
    patience_ns = min(gyro.interval_ns + gyro.interval_ns // 2, _LONGEST_WAIT_NS)
    overdue = not 0 <= bus.time_ns - gyro.time_ns <= patience_ns
    return bool(time_ns <= gyro.time_ns or overdue or 2 * waiting >= shape(readings.entries)[0])


@kernel
def is_set_aside(bus: Record, reading: Record) -> bool:
    """Whether the monitor holds this reading's sensor to be faulty."""
    return bool(bus.set_aside >> (reading.sensor % _SENSOR_BITS) & 1)


@entry
def _report_set_aside(bus: Record, reading: Record) -> None:
    """Test the reading against the solution, so that the monitor and the ground see when its sensor has mended."""
    sensor, packed, square = sensor_of(bus, reading), bus.solution.covariance, 0.0
    q, axes = attitude_at(bus.solution, reading.time_ns), attitude_matrix(sensor.mount)
    predicted, is_vector = rotate_back(q, reading.reference), reading.kind == devices.VECTOR
    turned = rotation_between(compose(q, quaternion(sensor.mount)), reading.value)
    for axis in range(3):
        row = cross(axes[axis], predicted) if is_vector else axes[axis]
        residual = reading.value[axis] - dot(axes[axis], predicted) if is_vector else turned[axis]
        variance = sensor.variance[axis]
        for i in range(3):
            for j in range(i + 1):
                variance += (1.0 if i == j else 2.0) * row[i] * row[j] * packed[i * (i + 1) // 2 + j]
        if bus.solution.valid:
            note_innovation(bus, axis, residual, variance)
            square += residual * residual / variance
    freedom = (2 if sensor.direction else 3) if bus.solution.valid else 0
    report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.SET_ASIDE, square, freedom)


@entry
def observes_attitude(bus: Record, reading: Record) -> bool:
    """True for a quaternion, or a vector with its reference. One without, or one set aside, is reported.

    Photodiodes that see the Sun become such a vector.
    """
    form_sun_vector(bus, reading)
    if reading.kind == devices.PHOTODIODES:
        return False
    if reading.kind == devices.VECTOR and not reading.referenced:
        raise_event(bus, Event.READING_REJECTED, Reason.NO_REFERENCE, float(reading.sensor))
        report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.UNUSABLE, 0.0, 0)
        return False
    if is_set_aside(bus, reading):
        _report_set_aside(bus, reading)
        return False
    return bool(reading.kind == devices.VECTOR or reading.kind == devices.ATTITUDE)


@kernel
def advance(bus: Record, time_ns: int) -> float:
    """Turn `bus.solution` by the gyro's rate, less its bias, up to `time_ns`. Returns the seconds covered."""
    solution = bus.solution
    store(solution.rate, subtract(vector(bus.gyro.rate), vector(solution.bias)))
    return coast(solution, time_ns)
