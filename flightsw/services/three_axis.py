"""What three-axis estimators share: readings in time order, their linearisation, and the output.

The attitude error `a` is in body axes: the true attitude is `turn(q, a)`.
"""

import math

import numpy as np

from flightsw import devices
from flightsw.checks import LoadError
from flightsw.core.bus import publish, raise_event, report_reading, seconds, sensor_of
from flightsw.core.task import Vehicle
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import cholesky, fill, set_diagonal, store
from flightsw.kernels.quaternion import attitude_matrix, compose, quaternion, rotate_back, rotation_between, turn
from flightsw.kernels.ring import ring_entry, ring_waiting
from flightsw.kernels.status import OK
from flightsw.kernels.vector import Values, cross, dot, scale, subtract, vector
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.definition import Field
from flightsw.records import Array, Record, record

ATTITUDE_FIELD = Field("q", count=4, doc="body to inertial, x y z w")
RATE_FIELD = Field("rate", count=3, unit="rad/s", doc="body rate")
BIAS_FIELD = Field("bias", count=3, unit="rad/s", doc="gyro bias, in body axes")
ATTITUDE_ERRORS = ("attitude_x", "attitude_y", "attitude_z")

MEASUREMENT = record(residual=("f8", 3), rows=("f8", 3, 3), variance=("f8", 3), freedom="i8")
"""Three independent scalars, one for each sensor axis: residual = rows a + noise."""

# The gyro counts as missing once its reading is half an interval overdue, or this long after the last.
_LONGEST_WAIT_NS = 15_000_000_000
# The interval assumed until two gyro readings have shown it.
_FIRST_INTERVAL_NS = 1_500_000_000
_CHANGE_MEMORY = 16.0


def covariance_field(states: int) -> Field:
    return Field("covariance", count=states * (states + 1) // 2, doc="lower triangle, row by row")


def check_observable(vehicle: Vehicle) -> None:
    if not any(
        isinstance(sensor, devices.VectorSensor | devices.AttitudeSensor) for sensor in vehicle.sensors.values()
    ):
        raise LoadError("it needs a vector sensor or an attitude sensor")


def body_axis_variance(sensor: devices.MountedSensor) -> Array:
    """The variance of a sensor's noise on each body axis."""
    x, y, z, w = sensor.mount
    skew = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    to_body = np.eye(3) + 2 * (w * skew + skew @ skew) / (x * x + y * y + z * z + w * w)
    return np.square(to_body * sensor.axis_noise).sum(axis=1)  # type: ignore[no-any-return]


@entry
def start_root(root: Array, solution: Record, other_sigma: float) -> None:
    """A first covariance root: the solution's attitude covariance, then `other_sigma` on the diagonal."""
    set_diagonal(root, other_sigma)
    for i in range(3):
        for j in range(i + 1):
            root[i, j] = solution.covariance[i * (i + 1) // 2 + j]
    if cholesky(root[:3, :3]) != OK:
        set_diagonal(root[:3, :3], math.nan)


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
    gyro.time_ns = reading.time_ns
    gyro.seen = 1


@kernel
def held_rate_noise(gyro: Record, time_ns: int, rate_sigma: float) -> tuple[float, float, float]:
    """The squared angle random walk that stands for the error of a held rate, at `time_ns`.

    That error is as large as the usual change between gyro readings, or `rate_sigma` before the
    first. It builds up in proportion to time, so its variance grows at twice the time held.
    """
    growth = 2.0 * abs(seconds(time_ns - gyro.time_ns)) if gyro.held else 0.0
    unknown = rate_sigma * rate_sigma
    return scale(vector(gyro.change) if gyro.seen else (unknown, unknown, unknown), growth)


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
            gyro.held = 0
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


@entry
def observes_attitude(bus: Record, reading: Record) -> bool:
    """True for a quaternion, or a vector with its reference. A vector without one is reported."""
    if reading.kind == devices.VECTOR and not reading.referenced:
        raise_event(bus, Event.READING_REJECTED, Reason.NO_REFERENCE, float(reading.sensor))
        report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.UNUSABLE, 0.0, 0)
        return False
    return bool(reading.kind == devices.VECTOR or reading.kind == devices.ATTITUDE)


@entry
def linearise(bus: Record, reading: Record, q: Values, mount: Values, measurement: Record) -> None:
    """Fill `measurement` for a reading that observes the attitude, about `q` and the sensor's `mount`."""
    sensor = sensor_of(bus, reading)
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


@kernel
def attitude_at(solution: Record, time_ns: int) -> tuple[float, float, float, float]:
    """The solution carried forward or back at its own rate."""
    if time_ns == solution.time_ns:
        return quaternion(solution.q)
    return turn(solution.q, scale(solution.rate, seconds(time_ns - solution.time_ns)))


@kernel
def advance(bus: Record, time_ns: int) -> float:
    """Turn `bus.solution` by the gyro's rate, less its bias, up to `time_ns`. Returns the seconds covered."""
    solution = bus.solution
    store(solution.rate, subtract(vector(bus.gyro.rate), vector(solution.bias)))
    return coast(solution, time_ns)


@kernel
def coast(solution: Record, time_ns: int) -> float:
    """Turn the solution at its own rate up to `time_ns`, but never back. Returns the seconds covered."""
    dt = seconds(time_ns - solution.time_ns)
    if dt <= 0.0:
        return 0.0
    store(solution.q, attitude_at(solution, time_ns))
    solution.time_ns = time_ns
    return dt


@kernel
def publish_attitude(bus: Record, out: Record) -> None:
    """Set `out.q` and `out.rate` from the solution, carried to the end of the frame, and send `out`."""
    store(out.q, attitude_at(bus.solution, bus.time_ns))
    store(out.rate, bus.solution.rate)
    publish(bus, out, bus.time_ns)
