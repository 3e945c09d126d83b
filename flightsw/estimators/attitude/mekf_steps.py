"""The steps of the multiplicative extended Kalman filter, on `bus.solution` and a covariance root.

With `settings.use_gyro` the last three states are the gyro's bias. Otherwise they are the body rate.
"""

from flightsw import plugin as p
from flightsw.estimators.attitude.measurement import MEASUREMENT, linearise
from flightsw.kernels.linalg import all_finite, store
from flightsw.kernels.multiplicative import MEKF_SCRATCH, mekf_predict, mekf_update
from flightsw.kernels.quaternion import from_rotation_vector, normalise, rotate_back, turn
from flightsw.kernels.vector import add, scale, vector
from flightsw.models.kinematics import attitude_at, coast
from flightsw.records import REAL, Array, Record, record

FILTER = record(
    root=(REAL, 6, 6),
    settled=p.SOLUTION,
    settled_root=(REAL, 6, 6),
    refused="i8",
    measurement=MEASUREMENT,
    scratch=MEKF_SCRATCH,
)


@p.kernel
def has_reading(bus: Record, settings: Record) -> bool:
    return p.reading_is_ready(bus) if settings.use_gyro else p.waiting_count(bus) > 0


@p.entry
def predict(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    dt = p.advance(bus, time_ns) if settings.use_gyro else coast(bus.solution, time_ns)
    if dt > 0.0:
        sign, noise = 1.0, vector(settings.noise)
        if settings.use_gyro:
            sign, noise = -1.0, add(noise, p.held_rate_noise(bus.gyro, time_ns, settings.rate_sigma))
        mekf_predict(state.root, scale(bus.solution.rate, dt), dt, sign, noise, settings.walk, state.scratch)


@p.kernel
def measure(bus: Record, state: Record, reading: Record) -> None:
    """Fill `state.measurement`, for `correct`."""
    q = attitude_at(bus.solution, reading.time_ns)
    linearise(bus, reading, q, p.sensor_of(bus, reading).mount, state.measurement)


@p.kernel
def apply_correction(solution: Record, correction: Array, use_gyro: bool) -> None:
    """Move the solution by an error state (6)."""
    store(solution.q, normalise(turn(solution.q, correction)))
    for i in range(3):
        if use_gyro:
            solution.bias[i] += correction[3 + i]
            solution.rate[i] -= correction[3 + i]
        else:
            solution.rate[i] += correction[3 + i]


@p.entry
def carry_root(root: Array, correction: Array) -> None:
    """Keep the attitude's uncertainty fixed in inertial axes, as the reference vectors are, through a correction.

    Otherwise a wide uncertainty about one vector slips off it, and the next reading seems to measure that turn.
    """
    turned = from_rotation_vector(correction)
    for j in range(6):
        root[0, j], root[1, j], root[2, j] = rotate_back(turned, (root[0, j], root[1, j], root[2, j]))


@p.entry
def correct(bus: Record, state: Record, settings: Record) -> int:
    """Returns OK; or GATED or NOT_FINITE, with nothing changed."""
    seen, scratch = state.measurement, state.scratch
    status = mekf_update(state.root, seen.rows, seen.residual, seen.variance, settings.gate, scratch)
    if status == p.OK:
        apply_correction(bus.solution, scratch.correction, settings.use_gyro)
        if settings.carries_root:
            carry_root(state.root, scratch.correction)
    return status


@p.kernel
def report(bus: Record, state: Record, reading: Record, status: int) -> None:
    """Send what `correct` made of a reading, and count the refusals in a row."""
    scratch = state.scratch
    state.refused = 0 if status == p.OK else state.refused + 1
    outcome = p.Outcome.USED if status == p.OK else p.Outcome.GATED
    p.report_innovation(bus, reading, outcome, scratch.innovation, scratch.variance, scratch.square)


@p.kernel
def allow_for_gap(bus: Record, out: Record) -> None:
    """While no reading at all comes, the estimate is still carried to the frame's time."""
    unseen = p.gap_variance(bus)
    for i in range(3):
        out.covariance[i * (i + 3) // 2] += unseen[i]


@p.entry
def publish_with_covariance(bus: Record, out: Record) -> None:
    """Send the solution, and keep `out.covariance` for a hand-over; or restart, if either is not finite."""
    if all_finite(out.covariance):
        store(bus.solution.covariance, out.covariance)
        p.publish_estimate(bus, out)
    else:
        p.restart_estimator(bus, p.Reason.NOT_FINITE)
