"""Find the attitude from nothing, then hand over to the wanted estimator.

Readings are carried by the gyro into one body frame and fitted by Wahba's method, so one vector
that turns with time is enough. The covariance handed over allows for the gyro's unknown bias and
for the misfit. An estimator that can search for itself gets the first fit, however rough.

Errors of calibration do not average out, and a tumble that no gyro measures soon spoils the fit. With either the
fit is `rough`: it is handed over as soon as it is within `worst_sigma`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.checks import positive, unit_quaternion
from flightsw.devices import Gyro, Photodiodes, Quadruple
from flightsw.kernels.linalg import cholesky, fill, set_diagonal, solve_transposed, store, store_matrix
from flightsw.kernels.quaternion import Quaternion, attitude_matrix, compose, normalise, quaternion, rotate, rotate_back
from flightsw.kernels.square_root import pack_covariance
from flightsw.kernels.vector import Values, dot, norm, unit, vector
from flightsw.kernels.wahba import WAHBA_SCRATCH, add_pair, solve_wahba
from flightsw.models.kinematics import attitude_at
from flightsw.records import REAL, Record, record

_IDENTITY = (0.0, 0.0, 0.0, 1.0)
# What is known with no reading at all: an error of about pi on each axis.
_LEAST_INFORMATION = 1.0 / math.pi**2
_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@dataclass(frozen=True, kw_only=True)
class Options:
    """Hand over at `sigma`; or at up to `worst_sigma` once waiting no longer helps, or after `span` seconds."""

    sigma: float = 0.005
    worst_sigma: float = 0.3
    span: float = 300.0
    rate_sigma: float = 2e-3
    first_guess: Quadruple | None = None
    first_sigma: float = 0.01

    def __post_init__(self) -> None:
        positive(self, "sigma", "worst_sigma", "span", "rate_sigma", "first_sigma")
        unit_quaternion(self, "first_guess")


STATE = record(
    began_ns="i8",
    pairs="i8",
    guessed="u1",
    weight=REAL,
    unseen=REAL,
    profile=(REAL, 3, 3),
    information=(REAL, 3, 3),
    lower=(REAL, 3, 3),
    root=(REAL, 3, 3),
    column=(REAL, 3),
    fitted=(REAL, 4),
    direction=(REAL, 3),
    preferred=(REAL, 4),
    wahba=WAHBA_SCRATCH,
)
"""`unseen` is the variance of the turns that the gyro has missed.

One `direction` leaves the turn about it to rounding, unless a replay has put the recorded attitude in `preferred`.
"""


@p.entry
def _begin(bus: Record, state: Record) -> None:
    """Until the fit is done, `bus.solution.q` carries the present body into the body at the start."""
    store(bus.solution.q, _IDENTITY)
    fill(bus.solution.bias, 0.0)
    fill(bus.solution.rate, 0.0)
    state.pairs = 0
    state.weight = state.unseen = 0.0
    set_diagonal(state.profile, 0.0)
    set_diagonal(state.information, _LEAST_INFORMATION)


@p.entry
def _add_direction(state: Record, body: Values, inertial: Values, weight: float) -> None:
    add_pair(state.profile, body, inertial, weight)
    add_pair(state.information, inertial, inertial, -weight)
    for i in range(3):
        state.information[i, i] += weight
    store(state.direction, inertial)
    state.weight += weight
    state.pairs += 1


@p.kernel
def _add_reading(bus: Record, state: Record, settings: Record, reading: Record) -> None:
    sensor = p.sensor_of(bus, reading)
    to_start = compose(attitude_at(bus.solution, reading.time_ns), quaternion(sensor.mount))
    variance = max(sensor.variance[0], sensor.variance[1], sensor.variance[2])
    if reading.kind == p.ATTITUDE:
        for axis in _AXES:
            _add_direction(state, rotate(to_start, axis), rotate(quaternion(reading.value), axis), 0.5 / variance)
    else:
        reference = vector(reading.reference)
        body = rotate(to_start, unit(vector(reading.value)))
        square, unknown = dot(reference, reference), settings.unknown[min(reading.sensor, len(settings.unknown) - 1)]
        _add_direction(state, body, unit(reference), square / (variance + unknown[0] + unknown[1] * square))


@p.kernel
def _turned_to_preferred(state: Record, q: Quaternion) -> Quaternion:
    axis = state.direction
    half_turned = compose((axis[0], axis[1], axis[2], 0.0), q)
    cosine = sine = 0.0
    for i in range(4):
        cosine, sine = cosine + q[i] * state.preferred[i], sine + half_turned[i] * state.preferred[i]
    if not cosine * cosine + sine * sine > 0.5:
        return q
    return normalise(compose((sine * axis[0], sine * axis[1], sine * axis[2], cosine), q))


@p.entry
def _fit(bus: Record, state: Record, drift: float, common: float) -> float:
    """Leave the attitude in `state.fitted` and its covariance root in `state.root`. Returns its sigma.

    `common` readings may share one error.
    """
    store_matrix(state.lower, state.information)
    if cholesky(state.lower) != p.OK:
        return math.inf
    start = solve_wahba(state.profile, state.weight, state.wahba)
    if state.pairs == 1:
        start = _turned_to_preferred(state, start)
    store(state.fitted, normalise(compose(start, quaternion(bus.solution.q))))
    matrix = attitude_matrix(start)
    misfit = 2.0 * state.weight
    for i in range(3):
        for j in range(3):
            misfit -= 2.0 * matrix[i][j] * state.profile[i, j]
    # Drift is common to all the readings, so it does not average out as their noise does.
    widening = math.sqrt(max(misfit / max(2 * state.pairs - 3, 1), 1.0, common) + drift * drift * state.weight)
    variance = 0.0
    for j in range(3):
        store(state.column, _AXES[j])
        solve_transposed(state.lower, state.column)
        in_body = rotate_back(state.fitted, state.column)
        for i in range(3):
            state.root[i, j] = widening * in_body[i]
        variance += dot(in_body, in_body)
    return widening * math.sqrt(variance)


@p.entry
def _hand_over(bus: Record, state: Record, q: Values, sigma: float) -> None:
    pack_covariance(bus.solution.covariance, state.root)
    store(bus.solution.q, q)
    bus.solution.valid = 1
    p.raise_event(bus, p.Event.ACQUIRED, p.Reason.NONE, sigma)
    p.switch_estimator(bus, int(bus.wanted), p.Reason.ACQUIRED)


def _boot(options: Options, vehicle: p.Vehicle) -> dict[str, Any]:
    bias_sigma = max((gyro.bias_sigma for gyro in vehicle.sensors_of(Gyro).values()), default=0.0)
    guess = {"has_guess": options.first_guess is not None, "first_guess": options.first_guess or _IDENTITY}
    unknown = np.array([getattr(sensor, "unknown_variances", (0.0, 0.0)) for sensor in vehicle.sensors.values()])
    errors = {
        "bias_sigma": bias_sigma,
        "rate_sigma": vehicle.spacecraft.rate_sigma if vehicle.spacecraft else options.rate_sigma,
        "unknown": unknown if unknown.any() else np.zeros((1, 2)),
        "uncalibrated": unknown.any() or bool(vehicle.sensors_of(Photodiodes)),
        "tumbles": vehicle.spacecraft is not None,
    }
    return {"settings": vars(options) | guess | errors}


@p.task(stage=p.Stage.ACQUIRE, state=STATE, settings=Options, boot=_boot)
def step(bus: Record, state: Record, settings: Record) -> int:
    solution = bus.solution
    if bus.starting:
        _begin(bus, state)
    if settings.has_guess and not state.guessed:
        state.guessed = 1
        solution.time_ns = bus.time_ns
        set_diagonal(state.root, settings.first_sigma)
        _hand_over(bus, state, normalise(settings.first_guess), settings.first_sigma)
        return p.OK
    before = state.pairs
    for _ in range(p.reading_quota(bus)):
        if not p.reading_is_ready(bus):
            break
        reading = p.take_reading(bus)
        if state.pairs == 0:
            solution.time_ns = state.began_ns = reading.time_ns
        dt = p.advance(bus, reading.time_ns)
        if bus.gyro.seen:
            state.unseen += dt * norm(p.held_rate_noise(bus.gyro, reading.time_ns, 0.0))
        if p.observes_attitude(bus, reading):
            if state.unseen > settings.worst_sigma * settings.worst_sigma / 4.0:
                # The gyro has lost track of the earlier readings, and they would spoil every fit until `span`.
                _begin(bus, state)
                before, state.began_ns = 0, reading.time_ns
            _add_reading(bus, state, settings, reading)
            p.count_reading(bus, reading, True)
    if state.pairs == before:
        return p.OK
    elapsed = p.seconds(solution.time_ns - state.began_ns)
    drift = elapsed * (p.first_bias_sigma(bus, settings.bias_sigma) if bus.gyro.seen else settings.rate_sigma)
    drift += math.sqrt(state.unseen)
    sigma = _fit(bus, state, drift, 0.5 * state.pairs if settings.uncalibrated else 0.0)
    rough = settings.uncalibrated or (settings.tumbles and not bus.gyro.seen)
    expired = not elapsed < settings.span or (rough and drift > 0.5 * settings.worst_sigma)
    searches = bus.config.schedule[bus.wanted % p.shape(bus.config.schedule)[0]].searches
    enough = settings.worst_sigma if rough or expired or drift * drift * state.weight > 1.0 else 0.0
    if (searches and sigma < math.inf) or (rough and sigma <= enough):
        # The gyro may be the reason for this start, so its rate is no first guess.
        fill(solution.rate, 0.0)
        _hand_over(bus, state, quaternion(state.fitted), sigma)
    elif sigma <= max(settings.sigma, enough):
        _hand_over(bus, state, quaternion(state.fitted), sigma)
    elif expired:
        _begin(bus, state)
    return p.OK
