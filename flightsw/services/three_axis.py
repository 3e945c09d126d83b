"""What three-axis estimators share: readings in time order, the gyro's rate, and the output."""

from flightsw import devices
from flightsw.core.bus import raise_event, report_reading, seconds
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import fill, store
from flightsw.kernels.ring import ring_entry, ring_waiting
from flightsw.kernels.vector import scale, subtract, vector
from flightsw.models.kinematics import coast
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record

ATTITUDE_FIELD = Field("q", count=4, doc="body to inertial, x y z w")
RATE_FIELD = Field("rate", count=3, unit="rad/s", doc="body rate")
BIAS_FIELD = Field("bias", count=3, unit="rad/s", doc="gyro bias, in body axes")
ATTITUDE_ERRORS = ("attitude_x", "attitude_y", "attitude_z")


# The gyro counts as missing once its reading is half an interval overdue, or this long after the last.
_LONGEST_WAIT_NS = 15_000_000_000
# The interval assumed until two gyro readings have shown it.
_FIRST_INTERVAL_NS = 1_500_000_000
_CHANGE_MEMORY = 16.0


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


@kernel
def advance(bus: Record, time_ns: int) -> float:
    """Turn `bus.solution` by the gyro's rate, less its bias, up to `time_ns`. Returns the seconds covered."""
    solution = bus.solution
    store(solution.rate, subtract(vector(bus.gyro.rate), vector(solution.bias)))
    return coast(solution, time_ns)
