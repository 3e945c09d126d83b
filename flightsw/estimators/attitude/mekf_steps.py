"""The steps of the multiplicative extended Kalman filter, on `bus.solution` and a covariance root.

With `settings.use_gyro` the last three states are the gyro's bias. Otherwise they are the body rate.
"""

from flightsw.core.bus import SOLUTION, note_innovation, report_reading, sensor_of
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import all_finite, store
from flightsw.kernels.multiplicative import MEKF_SCRATCH, mekf_predict, mekf_update
from flightsw.kernels.quaternion import from_rotation_vector, normalise, rotate_back, turn
from flightsw.kernels.ring import ring_waiting
from flightsw.kernels.status import OK
from flightsw.kernels.vector import add, scale, vector
from flightsw.protocol.codes import Outcome
from flightsw.protocol.definition import layout_of
from flightsw.records import Array, Record, record
from flightsw.services.three_axis import (
    ATTITUDE_FIELD,
    BIAS_FIELD,
    MEASUREMENT,
    RATE_FIELD,
    advance,
    attitude_at,
    coast,
    covariance_field,
    held_rate_noise,
    linearise,
    publish_attitude,
    reading_is_ready,
)

TELEMETRY = (ATTITUDE_FIELD, RATE_FIELD, BIAS_FIELD, covariance_field(6))
FILTER = record(
    root=("f8", 6, 6),
    settled=SOLUTION,
    settled_root=("f8", 6, 6),
    refused="i8",
    measurement=MEASUREMENT,
    scratch=MEKF_SCRATCH,
    out=layout_of(TELEMETRY),
)


@kernel
def has_reading(bus: Record, settings: Record) -> bool:
    return reading_is_ready(bus) if settings.use_gyro else ring_waiting(bus.readings) > 0


@entry
def predict(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    dt = advance(bus, time_ns) if settings.use_gyro else coast(bus.solution, time_ns)
    if dt > 0.0:
        sign, noise = 1.0, vector(settings.noise)
        if settings.use_gyro:
            sign, noise = -1.0, add(noise, held_rate_noise(bus.gyro, time_ns, settings.rate_sigma))
        mekf_predict(state.root, scale(bus.solution.rate, dt), dt, sign, noise, settings.walk, state.scratch)


@kernel
def measure(bus: Record, state: Record, reading: Record) -> None:
    """Fill `state.measurement`, for `correct`."""
    q = attitude_at(bus.solution, reading.time_ns)
    linearise(bus, reading, q, sensor_of(bus, reading).mount, state.measurement)


@kernel
def apply_correction(solution: Record, correction: Array, use_gyro: bool) -> None:
    """Move the solution by an error state (6)."""
    store(solution.q, normalise(turn(solution.q, correction)))
    for i in range(3):
        if use_gyro:
            solution.bias[i] += correction[3 + i]
            solution.rate[i] -= correction[3 + i]
        else:
            solution.rate[i] += correction[3 + i]


@entry
def carry_root(root: Array, correction: Array) -> None:
    """Keep the attitude's uncertainty fixed in inertial axes, as the reference vectors are, through a correction.

    Otherwise a wide uncertainty about one vector slips off it, and the next reading seems to measure that turn.
    """
    turned = from_rotation_vector(correction)
    for j in range(6):
        root[0, j], root[1, j], root[2, j] = rotate_back(turned, (root[0, j], root[1, j], root[2, j]))


@entry
def correct(bus: Record, state: Record, settings: Record) -> int:
    """Returns OK; or GATED or NOT_FINITE, with nothing changed."""
    seen, scratch = state.measurement, state.scratch
    status = mekf_update(state.root, seen.rows, seen.residual, seen.variance, settings.gate, scratch)
    if status == OK:
        apply_correction(bus.solution, scratch.correction, settings.use_gyro)
        if settings.carries_root:
            carry_root(state.root, scratch.correction)
    return status


@kernel
def report(bus: Record, state: Record, reading: Record, status: int) -> None:
    """Send what `correct` made of a reading, and count the refusals in a row."""
    scratch = state.scratch
    state.refused = 0 if status == OK else state.refused + 1
    for axis in range(3):
        note_innovation(bus, axis, scratch.innovation[axis], scratch.variance[axis])
    outcome = Outcome.USED if status == OK else Outcome.GATED
    report_reading(bus, int(reading.sensor), reading.time_ns, outcome, scratch.square, state.measurement.freedom)


@entry
def publish_estimate(bus: Record, state: Record) -> bool:
    """Send the solution with `state.out.covariance`. False, and nothing is sent, if either is not finite."""
    if not (all_finite(state.out.covariance) and all_finite(bus.solution.q)):
        return False
    store(bus.solution.covariance, state.out.covariance)
    store(state.out.bias, bus.solution.bias)
    publish_attitude(bus, state.out)
    return True
