"""Find the attitude from nothing, then hand over to the wanted estimator.

Readings are carried by the gyro into one body frame and fitted by Wahba's method, so one vector
that turns with time is enough. The covariance handed over allows for the gyro's unknown bias and
for the misfit. An estimator that can search for itself gets the first fit, however rough.
"""

import math
from dataclasses import dataclass

from flightsw import devices
from flightsw.checks import positive, unit_quaternion
from flightsw.core.bus import MAX_TASKS, raise_event, report_reading, seconds, sensor_of
from flightsw.core.task import Recipe, Stage, Task, Vehicle
from flightsw.devices import Gyro, Quadruple
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import cholesky, fill, set_diagonal, solve_transposed, store, store_matrix
from flightsw.kernels.quaternion import attitude_matrix, compose, normalise, quaternion, rotate, rotate_back
from flightsw.kernels.ring import ring_take
from flightsw.kernels.square_root import pack_covariance
from flightsw.kernels.status import OK
from flightsw.kernels.vector import Values, dot, unit, vector
from flightsw.kernels.wahba import WAHBA_SCRATCH, add_pair, solve_wahba
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.records import Record, filled, record
from flightsw.services.handover import switch_estimator
from flightsw.services.three_axis import advance, attitude_at, observes_attitude, reading_is_ready, reading_quota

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
    weight="f8",
    profile=("f8", 3, 3),
    information=("f8", 3, 3),
    lower=("f8", 3, 3),
    root=("f8", 3, 3),
    column=("f8", 3),
    fitted=("f8", 4),
    wahba=WAHBA_SCRATCH,
)


@entry
def _begin(bus: Record, state: Record) -> None:
    """Until the fit is done, `bus.solution.q` carries the present body into the body at the start."""
    store(bus.solution.q, _IDENTITY)
    fill(bus.solution.bias, 0.0)
    fill(bus.solution.rate, 0.0)
    state.pairs = 0
    state.weight = 0.0
    set_diagonal(state.profile, 0.0)
    set_diagonal(state.information, _LEAST_INFORMATION)


@entry
def _add_direction(state: Record, body: Values, inertial: Values, weight: float) -> None:
    add_pair(state.profile, body, inertial, weight)
    add_pair(state.information, inertial, inertial, -weight)
    for i in range(3):
        state.information[i, i] += weight
    state.weight += weight
    state.pairs += 1


@kernel
def _add_reading(bus: Record, state: Record, reading: Record) -> None:
    sensor = sensor_of(bus, reading)
    to_start = compose(attitude_at(bus.solution, reading.time_ns), quaternion(sensor.mount))
    variance = max(sensor.variance[0], sensor.variance[1], sensor.variance[2])
    if reading.kind == devices.ATTITUDE:
        for axis in _AXES:
            _add_direction(state, rotate(to_start, axis), rotate(quaternion(reading.value), axis), 0.5 / variance)
    else:
        reference = vector(reading.reference)
        body = rotate(to_start, unit(vector(reading.value)))
        _add_direction(state, body, unit(reference), dot(reference, reference) / variance)


@entry
def _fit(bus: Record, state: Record, drift: float) -> float:
    """Leave the attitude in `state.fitted` and its covariance root in `state.root`. Returns its sigma."""
    store_matrix(state.lower, state.information)
    if cholesky(state.lower) != OK:
        return math.inf
    start = solve_wahba(state.profile, state.weight, state.wahba)
    store(state.fitted, normalise(compose(start, quaternion(bus.solution.q))))
    matrix = attitude_matrix(start)
    misfit = 2.0 * state.weight
    for i in range(3):
        for j in range(3):
            misfit -= 2.0 * matrix[i][j] * state.profile[i, j]
    # Drift is common to all the readings, so it does not average out as their noise does.
    widening = math.sqrt(max(misfit / max(2 * state.pairs - 3, 1), 1.0) + drift * drift * state.weight)
    variance = 0.0
    for j in range(3):
        store(state.column, _AXES[j])
        solve_transposed(state.lower, state.column)
        in_body = rotate_back(state.fitted, state.column)
        for i in range(3):
            state.root[i, j] = widening * in_body[i]
        variance += dot(in_body, in_body)
    return widening * math.sqrt(variance)


@entry
def _hand_over(bus: Record, state: Record, q: Values, sigma: float) -> None:
    pack_covariance(bus.solution.covariance, state.root)
    store(bus.solution.q, q)
    bus.solution.valid = 1
    raise_event(bus, Event.ACQUIRED, Reason.NONE, sigma)
    switch_estimator(bus, int(bus.wanted), Reason.ACQUIRED)


@entry
def step(bus: Record, state: Record, settings: Record) -> int:
    solution = bus.solution
    if bus.starting:
        _begin(bus, state)
    if settings.has_guess and not state.guessed:
        state.guessed = 1
        solution.time_ns = bus.time_ns
        set_diagonal(state.root, settings.first_sigma)
        _hand_over(bus, state, normalise(settings.first_guess), settings.first_sigma)
        return OK
    before = state.pairs
    for _ in range(reading_quota(bus)):
        if not reading_is_ready(bus):
            break
        reading = ring_take(bus.readings)
        if state.pairs == 0:
            solution.time_ns = state.began_ns = reading.time_ns
        advance(bus, reading.time_ns)
        if observes_attitude(bus, reading):
            _add_reading(bus, state, reading)
            report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.USED, 0.0, 0)
    if state.pairs == before:
        return OK
    elapsed = seconds(solution.time_ns - state.began_ns)
    drift = elapsed * (settings.bias_sigma if bus.gyro.seen else settings.rate_sigma)
    sigma = _fit(bus, state, drift)
    expired = not elapsed < settings.span
    searches = bus.config.schedule[bus.wanted % MAX_TASKS].searches
    enough = settings.worst_sigma if expired or drift * drift * state.weight > 1.0 else 0.0
    if searches and sigma < math.inf:
        # The gyro may be the reason for this start, so its rate is no first guess.
        fill(solution.rate, 0.0)
        _hand_over(bus, state, quaternion(state.fitted), sigma)
    elif sigma <= max(settings.sigma, enough):
        _hand_over(bus, state, quaternion(state.fitted), sigma)
    elif expired:
        _begin(bus, state)
    return OK


def build(options: Options, vehicle: Vehicle) -> Task:
    gyros = vehicle.sensors_of(Gyro).values()
    settings = filled(
        sigma=options.sigma,
        worst_sigma=options.worst_sigma,
        span=options.span,
        rate_sigma=options.rate_sigma,
        bias_sigma=max((gyro.bias_sigma for gyro in gyros), default=0.0),
        has_guess=options.first_guess is not None,
        first_guess=options.first_guess or _IDENTITY,
        first_sigma=options.first_sigma,
    )
    return Task(step=step, stage=Stage.ACQUIRE, state=STATE, settings=settings)


RECIPE = Recipe(build, Options)
