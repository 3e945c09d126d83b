"""The predictive attitude filters (Crassidis and Markley), for any set of vector and attitude sensors.

Readings of one time are solved together for the turn u = (F + f0 I)^-1 g. This is the general
predictive step with S and W = f0 L^2 I both scaled by L, the turn that a unit of model error
causes: dt if it acts on the rate, and T^2 / 2 if it drives the bias over a horizon T.
With Euler's equations (the paper's case 2) it is a torque, and L is T^2 / 2 times the inverse inertia.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.checks import positive, within
from flightsw.devices import Triple
from flightsw.estimators.attitude.measurement import MEASUREMENT, check_observable, linearise
from flightsw.estimators.attitude.residuals import (
    RESIDUAL_TRACK,
    RESIDUALS,
    add_residual,
    clear_residuals,
    send_residuals,
)
from flightsw.kernels.linalg import fill, inner, set_diagonal, solve_lower, solve_transposed, store, store_matrix
from flightsw.kernels.predictive import predictive_add, predictive_clear, predictive_scratch, predictive_solve
from flightsw.kernels.quaternion import from_rotation_vector, rotate_back, turn
from flightsw.kernels.vector import dot, scale, subtract, times, vector
from flightsw.models.kinematics import DAMAGED, attitude_at
from flightsw.models.rigid_body import ACTUATION, PLAIN_BODY, carry_body, set_inertia
from flightsw.records import REAL, Record, record, round_up

TELEMETRY = (
    *p.ATTITUDE_FIELDS,
    p.Field("model_error", count=3, doc="in body axes: rad/s on the rate, rad/s^2 on the bias, or N m"),
    p.Field("weight", unit="1/rad^2", doc="f0, the weight on the model error"),
)
_SENSOR_TRACK = record(seen=MEASUREMENT, waiting="u1", usual_square=REAL, residuals=RESIDUAL_TRACK)
"""`usual_square` is the running mean of the normalised squared innovation, or 0 before the first."""

_USUAL_MEMORY = 16.0
# These filters have no covariance. An estimator that takes over is given this sigma, in rad.
_HANDOVER_SIGMA = math.radians(0.5)
_ADAPTATION_RATE, _POWER_MEMORY = 0.01, 100
_LEAST_WEIGHT, _GREATEST_WEIGHT = 1e3, 1e11


@dataclass(frozen=True, kw_only=True)
class SharedOptions:
    """`weight` is f0, in 1/rad^2. `gate` is in sigma. `nominal_rate` stands in for a gyro where there is none."""

    weight: float | None = None
    gate: float = 7.0
    nominal_rate: Triple = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        positive(self, "weight", "gate")
        within(self, "weight", 0, 1e30)


@p.entry
def _start(bus: Record, state: Record, settings: Record) -> None:
    for index in range(p.shape(state.sensors)[0]):
        track = state.sensors[index]
        track.waiting = 0
        track.usual_square = 0.0
        fill(track.residuals.last, 0.0)
        clear_residuals(track.residuals)
    predictive_clear(state.scratch)
    set_diagonal(state.noise, 0.0)
    fill(state.sensitivity, 0.0)
    fill(state.out.model_error, 0.0)
    state.waiting = state.steps = 0
    state.power = 0.0
    state.out.weight = settings.weight
    state.corrected_ns = bus.solution.time_ns
    for i in range(3):
        bus.solution.covariance[i * (i + 3) // 2] += _HANDOVER_SIGMA * _HANDOVER_SIGMA


@p.kernel
def _add(bus: Record, state: Record, settings: Record, reading: Record, track: Record) -> None:
    """Refuse a reading far beyond its sensor's usual innovation. That then grows, so only brief outliers are lost."""
    seen, square = track.seen, 0.0
    linearise(bus, reading, attitude_at(bus.solution, reading.time_ns), p.sensor_of(bus, reading).mount, seen)
    for axis in range(3):
        state.noise[axis, axis] = seen.variance[axis]
        square += seen.residual[axis] * seen.residual[axis] / seen.variance[axis]
    if not track.usual_square > 0.0:
        track.usual_square = square
    limit = settings.gate * settings.gate * max(track.usual_square / seen.freedom, 1.0)
    track.usual_square += (min(square, limit) - track.usual_square) / _USUAL_MEMORY
    used = square <= limit and predictive_add(seen.rows, state.noise, seen.residual, state.scratch) == p.OK
    if used:
        track.waiting = state.waiting = 1
    outcome = p.Outcome.USED if used else p.Outcome.GATED
    p.report_innovation(bus, reading, outcome, seen.residual, seen.variance, square)


@p.kernel
def _adapt(state: Record) -> None:
    """Move f0 down the gradient of the squared prediction error. `sensitivity` is the attitude's, to log f0."""
    slope = inner(state.scratch.score, state.sensitivity)
    # s + u - (F + f0 I)^-1 F s is u + f0 (F + f0 I)^-1 s.
    solve_lower(state.scratch.root, state.sensitivity)
    solve_transposed(state.scratch.root, state.sensitivity)
    for i in range(3):
        state.sensitivity[i] = state.turned[i] + state.out.weight * state.sensitivity[i]
    state.steps = min(max(state.steps, 0) + 1, _POWER_MEMORY)
    state.power += (slope * slope - state.power) / state.steps
    if state.power > 0.0:
        weight = state.out.weight * math.exp(-_ADAPTATION_RATE * slope / math.sqrt(state.power))
        state.out.weight = min(max(weight, _LEAST_WEIGHT), _GREATEST_WEIGHT)


@p.entry
def _correct(bus: Record, state: Record, settings: Record) -> bool:
    """Solve for the model error that the waiting readings call for, and apply it. False if there is no solution."""
    solution = bus.solution
    set_diagonal(state.weight, state.out.weight)
    if predictive_solve(state.weight, state.turned, state.scratch) != p.OK:
        return False
    dt = p.seconds(solution.time_ns - state.corrected_ns)
    turned = vector(state.turned)
    if dt > 0.0 and settings.drives_bias:
        # The model error is found for the horizon but applied for one step. The attitude takes at once
        # all that this would do to it by the horizon, so that no readings need be kept.
        horizon = max(settings.horizon, dt)
        acceleration = scale(turned, 2.0 / (horizon * horizon))
        store(state.out.model_error, times(settings.error_gain, acceleration))
        for i in range(3):
            solution.bias[i] -= 0.0 if settings.tumbles else dt * acceleration[i]
            solution.rate[i] += dt * acceleration[i]
        turned = scale(turned, dt * (2.0 * horizon - dt) / (horizon * horizon))
    elif settings.drives_bias:
        turned = (0.0, 0.0, 0.0)
    elif dt > 0.0:
        store(state.out.model_error, scale(turned, 1.0 / dt))
    store(solution.q, turn(solution.q, turned))
    if settings.adapts:
        _adapt(state)
    for index in range(p.shape(state.sensors)[0]):
        track = state.sensors[index]
        if track.waiting:
            rows = track.seen.rows
            explained = (dot(rows[0], turned), dot(rows[1], turned), dot(rows[2], turned))
            left = subtract(vector(track.seen.residual), explained)
            add_residual(track.residuals, left, track.seen.variance, track.seen.freedom)
            track.waiting = 0
    predictive_clear(state.scratch)
    state.waiting = 0
    state.corrected_ns = solution.time_ns
    return True


@p.kernel
def _by_gyro(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    if not bus.config.has_gyro:
        store(bus.gyro.rate, settings.nominal_rate)
    dt = p.advance(bus, time_ns)
    if settings.adapts:
        store(state.sensitivity, rotate_back(from_rotation_vector(scale(bus.solution.rate, dt)), state.sensitivity))


@p.entry
def _by_euler(bus: Record, state: Record, settings: Record, time_ns: int) -> None:
    solution, body = bus.solution, state.body
    if time_ns > solution.time_ns:
        store(body.moments, settings.moments)
        store_matrix(body.axes, settings.axes)
        set_inertia(body)
        store(body.torque, bus.actuation.torque)
        store(body.momentum, bus.actuation.momentum)
        carry_body(body, solution.q, solution.rate, p.seconds(time_ns - solution.time_ns))
        solution.time_ns = time_ns


@functools.cache
def _step_for(advance: Callable[..., None]) -> Callable[..., int]:
    def step(bus: Record, state: Record, settings: Record) -> int:
        solution = bus.solution
        if bus.starting:
            _start(bus, state, settings)
        if not settings.adapts:
            state.out.weight = settings.weight
        solved = True
        for _ in range(p.reading_quota(bus)):
            if not p.reading_is_ready(bus):
                break
            reading = p.take_reading(bus)
            observes = p.observes_attitude(bus, reading)
            track = state.sensors[min(reading.sensor, p.shape(state.sensors)[0] - 1)]
            moves_on = reading.time_ns > solution.time_ns or (observes and track.waiting)
            if state.waiting and moves_on and not _correct(bus, state, settings):
                solved = False
                break
            advance(bus, state, settings, reading.time_ns)
            if observes:
                _add(bus, state, settings, reading, track)
        solved = solved and (not state.waiting or _correct(bus, state, settings))
        # Every change to the quaternion is a rotation, so only damage can move its norm.
        if not (solved and abs(inner(solution.q, solution.q) - 1) < DAMAGED):
            p.restart_estimator(bus, p.Reason.NOT_FINITE)
            return p.OK
        if settings.tumbles and not p.waiting_count(bus):
            advance(bus, state, settings, bus.time_ns)
        p.publish_estimate(bus, state.out)
        if bus.report or bus.frame % max(bus.config.major_frame, 1) == 0:
            for index in range(p.shape(state.sensors)[0]):
                send_residuals(bus, state.sensors[index].residuals, index)
        return p.OK

    return step


def boot_predictive(given: Mapping[str, Any], vehicle: p.Vehicle, tumbles: bool = False) -> dict[str, Any]:
    """With a `horizon` among the options the model error drives the bias, or a body that `tumbles`; else the rate."""
    check_observable(vehicle)
    body = vehicle.spacecraft if tumbles else None
    state = record(
        sensors=(_SENSOR_TRACK, round_up(len(vehicle.sensors), 4)),
        scratch=predictive_scratch(3, 3),
        noise=(REAL, 3, 3),
        weight=(REAL, 3, 3),
        turned=(REAL, 3),
        waiting="u1",
        corrected_ns="i8",
        sensitivity=(REAL, 3),
        power=REAL,
        steps="i8",
        **({"body": PLAIN_BODY} if body else {}),
    )
    settings = {name: given[name] for name in ("weight", "gate", "nominal_rate")}
    settings |= {
        "horizon": given.get("horizon", 0.0),
        "drives_bias": "horizon" in given,
        "adapts": given.get("adapt", False),
        "tumbles": tumbles,
        # The model error that gives the body a unit of acceleration.
        "error_gain": body.matrix if body else -np.eye(3),
    }
    if not body:
        return {"state": state, "settings": settings}
    settings["moments"], settings["axes"] = body.principal
    return {"state": state, "settings": settings, "step": _step_for(_by_euler), "provides": ACTUATION}


def predictive_estimator(options: type[SharedOptions], boot: Callable[[Any, p.Vehicle], dict[str, Any]]) -> Any:
    return p.estimator(settings=options, telemetry=TELEMETRY, packets=(RESIDUALS,), boot=boot)(_step_for(_by_gyro))
