"""The multiplicative extended Kalman filter, in square-root form, for any mix of attitude sensors.

With a gyro it estimates attitude and gyro bias. Without one it estimates attitude and body rate.
"""

from dataclasses import dataclass

import numpy as np

from flightsw.bus import SOLUTION, note_innovation, report_reading, sensor_of
from flightsw.checks import LoadError, not_negative, positive
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import all_finite, fill, store, store_matrix
from flightsw.kernels.multiplicative import MEKF_SCRATCH, mekf_predict, mekf_update
from flightsw.kernels.quaternion import normalise, turn
from flightsw.kernels.ring import ring_entry, ring_take, ring_waiting
from flightsw.kernels.square_root import pack_covariance
from flightsw.kernels.status import OK
from flightsw.kernels.vector import add, scale, vector
from flightsw.models.three_axis import (
    ATTITUDE_ERRORS,
    ATTITUDE_FIELD,
    BIAS_FIELD,
    MEASUREMENT,
    RATE_FIELD,
    advance,
    attitude_at,
    body_axis_variance,
    coast,
    covariance_field,
    held_rate_noise,
    linearise,
    observes_attitude,
    publish_attitude,
    reading_is_ready,
    reading_quota,
    start_root,
)
from flightsw.modes import restart_estimator
from flightsw.protocol.codes import Outcome, Reason
from flightsw.protocol.definition import layout_of
from flightsw.records import Record, filled, record
from flightsw.sensors import ATTITUDE, GYRO, VECTOR, AttitudeSensor, Gyro, VectorSensor
from flightsw.task import Recipe, Stage, Task, Vehicle


@dataclass(frozen=True, kw_only=True)
class Options:
    """`gate` is in sigma. `rate_walk` and `rate_sigma` describe the body's rate where no gyro measures it."""

    gate: float = 7.0
    max_refused: int = 20
    use_gyro: bool = True
    rate_walk: float = 1e-7
    rate_sigma: float = 2e-3

    def __post_init__(self) -> None:
        positive(self, "gate", "max_refused", "rate_sigma")
        not_negative(self, "rate_walk")


TELEMETRY = (ATTITUDE_FIELD, RATE_FIELD, BIAS_FIELD, covariance_field(6))
STATE = record(
    root=("f8", 6, 6),
    settled=SOLUTION,
    settled_root=("f8", 6, 6),
    refused="i8",
    measurement=MEASUREMENT,
    scratch=MEKF_SCRATCH,
    out=layout_of(TELEMETRY),
)


@entry
def _start(bus: Record, state: Record, settings: Record) -> None:
    start_root(state.root, bus.solution, settings.first_sigma)
    if not settings.use_gyro:
        fill(bus.solution.bias, 0.0)
    state.refused = 0


@entry
def _predict(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    dt = advance(bus, time_ns) if settings.use_gyro else coast(bus.solution, time_ns)
    if dt > 0.0:
        sign, noise = 1.0, vector(settings.noise)
        if settings.use_gyro:
            sign, noise = -1.0, add(noise, held_rate_noise(bus.gyro, time_ns, settings.rate_sigma))
        mekf_predict(state.root, scale(bus.solution.rate, dt), dt, sign, noise, settings.walk, state.scratch)


@entry
def _update(bus: Record, state: Record, settings: Record, reading: Record) -> int:
    solution, seen, scratch = bus.solution, state.measurement, state.scratch
    linearise(bus, reading, attitude_at(solution, reading.time_ns), sensor_of(bus, reading).mount, seen)
    status = mekf_update(state.root, seen.rows, seen.residual, seen.variance, settings.gate, scratch)
    if status == OK:
        store(solution.q, normalise(turn(solution.q, scratch.correction)))
        for i in range(3):
            if settings.use_gyro:
                solution.bias[i] += scratch.correction[3 + i]
                solution.rate[i] -= scratch.correction[3 + i]
            else:
                solution.rate[i] += scratch.correction[3 + i]
    return status


@kernel
def _report(bus: Record, state: Record, reading: Record, status: int) -> None:
    scratch = state.scratch
    state.refused = 0 if status == OK else state.refused + 1
    for axis in range(3):
        note_innovation(bus, axis, scratch.innovation[axis], scratch.variance[axis])
    outcome = Outcome.USED if status == OK else Outcome.GATED
    report_reading(bus, int(reading.sensor), reading.time_ns, outcome, scratch.square, state.measurement.freedom)


@entry
def _publish(bus: Record, state: Record) -> bool:
    """False, and nothing is sent, if the estimate is not finite."""
    pack_covariance(state.out.covariance, state.root)
    if not (all_finite(state.out.covariance) and all_finite(bus.solution.q)):
        return False
    store(bus.solution.covariance, state.out.covariance)
    store(state.out.bias, bus.solution.bias)
    publish_attitude(bus, state.out)
    return True


@kernel
def _publish_preview(bus: Record, state: Record, settings: Record) -> bool:
    """Let the output gain from readings that still wait for their gyro, and then take them back out."""
    readings = bus.readings
    state.settled = bus.solution
    store_matrix(state.settled_root, state.root)
    bus.gyro.held = 1
    for number in range(readings.written - ring_waiting(readings), readings.written):
        reading = ring_entry(readings, number)
        if reading.kind == GYRO:
            break
        if reading.kind == ATTITUDE or (reading.kind == VECTOR and reading.referenced):
            _predict(bus, state, settings, reading.time_ns)
            _update(bus, state, settings, reading)
    finite = _publish(bus, state)
    store(state.settled.covariance, state.out.covariance)
    bus.solution = state.settled
    store_matrix(state.root, state.settled_root)
    return finite


@entry
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        _start(bus, state, settings)
    for _ in range(reading_quota(bus)):
        if not (reading_is_ready(bus) if settings.use_gyro else ring_waiting(bus.readings) > 0):
            break
        reading = ring_take(bus.readings)
        _predict(bus, state, settings, reading.time_ns)
        if observes_attitude(bus, reading):
            _report(bus, state, reading, _update(bus, state, settings, reading))
        if state.refused >= settings.max_refused:
            restart_estimator(bus, Reason.GATE)
            return OK
    if not (_publish_preview(bus, state, settings) if ring_waiting(bus.readings) else _publish(bus, state)):
        restart_estimator(bus, Reason.NOT_FINITE)
    return OK


def build(options: Options, vehicle: Vehicle) -> Task:
    if not any(isinstance(sensor, VectorSensor | AttitudeSensor) for sensor in vehicle.sensors.values()):
        raise LoadError("it needs a vector sensor or an attitude sensor")
    gyro = next(iter(vehicle.sensors_of(Gyro).values()), None) if options.use_gyro else None
    settings = filled(
        gate=options.gate,
        max_refused=options.max_refused,
        use_gyro=gyro is not None,
        noise=body_axis_variance(gyro) if gyro else np.zeros(3),
        rate_sigma=options.rate_sigma,
        walk=gyro.bias_walk if gyro else options.rate_walk,
        first_sigma=gyro.bias_sigma if gyro else options.rate_sigma,
    )
    return Task(
        step=step,
        stage=Stage.ESTIMATE,
        state=STATE,
        settings=settings,
        telemetry=TELEMETRY,
        errors=(*ATTITUDE_ERRORS, *(BIAS_FIELD if gyro else RATE_FIELD).columns),
        needs=("acquisition",),
    )


RECIPE = Recipe(build, Options)
