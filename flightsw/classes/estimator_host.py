"""The compiled half of an estimator class's task: it takes the readings in order, and sends what comes of them."""

import functools
from typing import Any, Final

from flightsw import plugin as p
from flightsw.classes import surroundings
from flightsw.classes.hosting import CALL, NOTHING
from flightsw.core.bus import MAX_TASKS, note_innovation, publish_numbers, report_reading
from flightsw.kernels.linalg import all_finite, fill, store
from flightsw.kernels.quaternion import attitude_matrix, compose, quaternion
from flightsw.kernels.vector import add, cross, scale, subtract
from flightsw.models.kinematics import attitude_at
from flightsw.records import REAL, Record, record

BOOT, START, PREDICT, FIRST_UPDATE = range(4)
"""The methods' numbers. The last one fills the telemetry, and `settings.host.report` has its number."""

UPDATE: Final = record(method="u1", needs_reference="u1", needs_place="u1", raw="u1", variance=REAL)
"""For one sensor. A `method` of 0 is none. Photodiodes that are `raw`, of this `variance`, do not become a vector."""
STATE: Final = {"taken": "i8", "booted": "u1", "lapsed": "u1", "misled": "u1", "unseen": (REAL, 3)}
"""A class is not told when no sound gyro reading covers its `rate`. `unseen` is the variance that this has cost.

Once that outweighs its own, it is `misled`: its innovations then say nothing of any sensor, and are not reported.
"""
USUAL_NUMBERS: Final = sum(field.count for field in p.ATTITUDE_FIELDS)
_VECTORS = ("rate", "bias", "torque", "reference", "innovation", "variance")
# Once the gyro is back, a class starts again if its own variance is under this share of the unseen one.
_LEAST_SHARE = 0.25


def io_fields(width: int) -> dict[str, Any]:
    """`axes` has the sensor's axes for its rows. `verdict` is 1 if the reading was used, and its degrees of freedom."""
    return {
        "failed": ("i8", 1),
        "sensor": ("i8", 1),
        "verdict": ("i8", 2),
        **dict.fromkeys(("t", "dt", "square", "noise"), (REAL, 1)),
        **dict.fromkeys(_VECTORS, (REAL, 3)),
        **dict.fromkeys(("covariance", "axes"), (REAL, 3, 3)),
        "q": (REAL, 4),
        "measured": (REAL, width),
        **surroundings.FIELDS,
    }


@p.kernel
def _begin(bus: Record, state: Record) -> int:
    solution, io = bus.solution, state.io
    if not solution.valid:
        solution.time_ns = p.waiting_reading(bus, 0).time_ns if p.waiting_count(bus) else bus.time_ns
    store(io.q, solution.q)
    for i in range(3):
        for j in range(i + 1):
            io.covariance[i, j] = io.covariance[j, i] = solution.covariance[i * (i + 1) // 2 + j]
    io.t[0] = p.seconds(solution.time_ns)
    fill(state.unseen, 0.0)
    state.misled = 0
    booted, state.booted = state.booted, 1
    return START if booted else BOOT


@p.kernel
def _present_stretch(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    io = state.io
    io.t[0], io.dt[0] = p.seconds(time_ns), p.seconds(time_ns - bus.solution.time_ns)
    store(io.rate, bus.gyro.rate)
    store(io.torque, subtract(bus.actuation.torque, cross(bus.solution.rate, bus.actuation.momentum)))
    bus.solution.time_ns = time_ns
    if settings.host.uses_gyro:
        noise = p.held_rate_noise(bus.gyro, time_ns, 0.0)
        state.lapsed = noise[0] + noise[1] + noise[2] > 0.0
        store(state.unseen, add(state.unseen, scale(noise, io.dt[0])))


@p.entry
def _present(bus: Record, io: Record, reading: Record) -> None:
    """Put a reading and its noise in body axes."""
    sensor = p.sensor_of(bus, reading)
    axes, (x, y, z, w) = attitude_matrix(sensor.mount), quaternion(sensor.mount)
    store(io.measured, reading.value)
    store(io.reference, reading.reference)
    if reading.kind == p.VECTOR:
        io.measured[0], io.measured[1], io.measured[2] = p.body_vector(bus, reading)
    elif reading.kind == p.ATTITUDE:
        q = compose(quaternion(reading.value), (-x, -y, -z, w))
        io.measured[0], io.measured[1], io.measured[2], io.measured[3] = q
    # A gyro's noise is a density, and its reading a mean over the interval.
    weight = 1.0 / p.seconds(max(bus.gyro.interval_ns, 1)) if reading.kind == p.GYRO else 1.0
    for i in range(3):
        for j in range(3):
            io.axes[i, j], total = axes[i][j], 0.0
            for k in range(3):
                total += axes[k][i] * axes[k][j] * sensor.variance[k]
            io.covariance[i, j] = weight * total
    io.sensor[0], io.t[0] = reading.sensor, p.seconds(reading.time_ns)


@p.kernel
def _report_reading(bus: Record, state: Record) -> None:
    io, reading = state.io, state.reading
    if state.misled:
        outcome = p.Outcome.USED if io.verdict[0] else p.Outcome.UNUSABLE
        report_reading(bus, int(reading.sensor), reading.time_ns, outcome, 0.0, 0)
        return
    for axis in range(3):
        note_innovation(bus, axis, io.innovation[axis], io.variance[axis])
    outcome = p.Outcome.USED if io.verdict[0] else p.Outcome.GATED
    report_reading(bus, int(reading.sensor), reading.time_ns, outcome, io.square[0], io.verdict[1])


@p.kernel
def _widen(bus: Record, state: Record, at: int) -> None:
    """Add what the class does not know of to the covariance, which starts at `state.numbers[at]`."""
    covariance, missing, outweighed = bus.solution.covariance, p.gap_variance(bus), False
    for i in range(6):
        covariance[i] = state.numbers[at + i]
    for i in range(3):
        diagonal = i * (i + 3) // 2
        outweighed |= covariance[diagonal] < _LEAST_SHARE * state.unseen[i]
        covariance[diagonal] += state.unseen[i]
        state.numbers[at + diagonal] += state.unseen[i] + missing[i]
    state.misled = outweighed
    if not state.lapsed:
        fill(state.unseen, 0.0)
        if outweighed:
            bus.tasks[bus.running % MAX_TASKS].restart = 1
            p.raise_event(bus, p.Event.RESTARTED, p.Reason.GAP, float(bus.running))


@p.kernel
def _publish(bus: Record, state: Record, settings: Record) -> bool:
    """Hand the class's estimate to the bus, and send it as of the frame's end. False if it is not finite."""
    solution, io, numbers = bus.solution, state.io, state.numbers
    if not (all_finite(io.q) and all_finite(io.rate) and all_finite(io.bias)):
        return False
    store(solution.q, io.q)
    store(solution.rate, io.rate)
    store(solution.bias, io.bias)
    solution.valid = 1
    q = attitude_at(solution, bus.time_ns)
    for i in range(4):
        numbers[i] = q[i]
    for i in range(3):
        numbers[4 + i], numbers[7 + i] = io.rate[i], io.bias[i]
    at = settings.host.covariance_at
    if 0 <= at <= p.shape(numbers)[0] - 6:
        _widen(bus, state, at)
    publish_numbers(bus, numbers, settings.host.count, state.number)
    return True


@functools.cache
def host_for(locate: Any) -> Any:
    @p.kernel
    def update_for(bus: Record, state: Record, settings: Record) -> int:
        """The method that is to have `state.reading`, or 0."""
        reading, updates = state.reading, settings.host.updates
        update = updates[reading.sensor % p.shape(updates)[0]]
        watched = reading.kind in (p.VECTOR, p.ATTITUDE, p.PHOTODIODES)
        tested = watched and (not update.raw or p.is_set_aside(bus, reading))
        if not update.method or (tested and not p.observes_attitude(bus, reading)):
            return 0
        unreferenced = update.needs_reference and not reading.referenced
        if unreferenced or (update.needs_place and not locate(bus, state, settings, reading.time_ns)):
            p.raise_event(bus, p.Event.READING_REJECTED, p.Reason.NO_REFERENCE, float(reading.sensor))
            report_reading(bus, int(reading.sensor), reading.time_ns, p.Outcome.UNUSABLE, 0.0, 0)
            return 0
        _present(bus, state.io, reading)
        state.io.noise[0] = update.variance
        return int(update.method)

    @p.entry
    def host(bus: Record, state: Record, settings: Record) -> int:
        io, called = state.io, state.called
        if called == NOTHING:
            state.taken = 0
            if bus.starting:
                return CALL + _begin(bus, state)
        elif io.failed[0] or (called == settings.host.report and not _publish(bus, state, settings)):
            state.booted = 0
            p.restart_estimator(bus, p.Reason.NOT_FINITE)
            return p.OK
        elif called == settings.host.report:
            return p.OK
        elif called >= FIRST_UPDATE:
            _report_reading(bus, state)
        in_hand = called == PREDICT
        while in_hand or (state.taken < p.reading_quota(bus) and p.reading_is_ready(bus)):
            if not in_hand:
                state.taken = max(state.taken, 0) + 1
                state.reading = p.take_reading(bus)
                if state.reading.time_ns > bus.solution.time_ns:
                    _present_stretch(bus, state, settings, state.reading.time_ns)
                    return CALL + PREDICT
            in_hand = False
            method = update_for(bus, state, settings)
            if method:
                return CALL + method
        store(io.rate, bus.gyro.rate)
        fill(io.bias, 0.0)
        return CALL + int(settings.host.report)

    return host
