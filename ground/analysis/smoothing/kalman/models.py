"""How the state moves over an interval, with its linearisation."""

import math
from typing import Final

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import fill, set_diagonal, store
from flightsw.kernels.quaternion import attitude_matrix, from_rotation_vector, normalise, rate_jacobian, turn
from flightsw.kernels.vector import Vector, add, dot, scale, subtract, vector
from flightsw.records import Array, Record
from ground.analysis.matrices import ZERO_VECTOR, apply, matrix
from ground.analysis.smoothing.kalman.euler import tumble
from ground.analysis.smoothing.kalman.problem import ABSENT, Problem, Work, attitude, part, set_attitude

LOST_VARIANCE: Final = 0.05
"""rad^2: an interval that adds more to the attitude's variance is beyond a linear model."""


@entry
def move(x: Array, change: Array) -> None:
    """Add the error components `change` to the state."""
    at = len(change) - 3
    for i in range(at):
        x[i] += change[i]
    set_attitude(x, normalise(turn(attitude(x), part(change, at))))


@kernel
def _gain(model: Record, x: Array, axis: int) -> float:
    return 1.0 if model.scale == ABSENT else float(1.0 + x[model.scale + axis])


@entry
def body_rate(model: Record, sample: Record, unread: int, x: Array) -> Vector:
    """Over the sample's interval."""
    read = apply(matrix(model.axes), subtract(vector(sample.gyro), vector(x)))
    rate: Vector = ZERO_VECTOR
    for i in range(3):
        about = x[model.rate + i] if unread >> i & 1 else read[i] / _gain(model, x, i)
        rate = add(rate, scale(vector(model.axes[i]), about))
    return rate


@entry
def carry(problem: Problem, k: int, loose: float, x: Array, work: Work) -> None:
    """From sample `k` to the next: fill the work's `carried` state, and its error's `transition` and `noise`."""
    model, sample, plan = problem.model[0], problem.samples[k], problem.plan[k]
    transition, noise, a, dt = work.transition, work.noise, model.attitude, sample.dt
    set_diagonal(transition, 1.0)
    set_diagonal(noise, 0.0)
    store(work.carried, x)
    for i in range(a):
        if problem.fading[i] > 0.0:
            transition[i, i] = kept = math.exp(-problem.fading[i] * dt)
            work.carried[i], noise[i, i] = kept * x[i], problem.prior[i] * (1.0 - kept * kept)
    rate = body_rate(model, sample, plan.unread, x)
    turned = scale(rate, dt)
    set_attitude(work.carried, normalise(turn(attitude(x), turned)))
    rotation, jacobian = attitude_matrix(from_rotation_vector(turned)), rate_jacobian(turned)
    bias_walk = model.bias_walk + plan.loose + loose
    for i in range(3):
        axis, c, unread = vector(model.axes[i]), model.rate + i, plan.unread >> i & 1
        rate_walk = plan.walk + plan.loose + loose + (model.white[i] if model.rigid else 0.0)
        effect, inverse = scale(apply(jacobian, axis), dt), 1.0 / _gain(model, x, i)
        variance = rate_walk * dt**3 / 3 if unread else model.white[i] * dt + bias_walk * dt**3 / 3
        for j in range(3):
            for m in range(3):
                noise[a + j, a + m] += variance * axis[j] * axis[m]
                if not unread:
                    transition[a + j, m] -= effect[j] * axis[m] * inverse
                    noise[a + j, m] = noise[m, a + j] = noise[m, a + j] - effect[j] * axis[m] * bias_walk * dt / 2
            if unread:
                noise[a + j, c] = noise[c, a + j] = effect[j] * rate_walk * dt / 2
            elif model.scale != ABSENT:
                transition[a + j, model.scale + i] = -effect[j] * dot(axis, rate) * inverse
            if not model.rigid:
                transition[a + i, a + j] = rotation[i][j]
                if unread:
                    transition[a + j, c] = effect[j]
        noise[a + i, a + i] += plan.jolt
        noise[i, i] = bias_walk * dt
        if unread:
            noise[c, c] = rate_walk * dt
        elif model.rate != ABSENT:
            # The rate state shadows the gyro, so that it is ready when the gyro stops.
            work.carried[c], transition[c, c] = dot(axis, rate), 0.0
            noise[c, c] = model.white[i] / model.interval + rate_walk * model.interval
            for m in range(3):
                transition[c, m] = -axis[m]
    if model.rigid:
        tumble(model, dt, x, work)


@kernel
def is_lost(model: Record, work: Work) -> bool:
    a = model.attitude
    return bool(work.noise[a, a] + work.noise[a + 1, a + 1] + work.noise[a + 2, a + 2] > 3 * LOST_VARIANCE)


@entry
def forget(model: Record, prior: Array, variance: float, restart: bool, work: Work) -> None:
    """Make the interval just carried one that says nothing of the attitude, which gets this `variance`."""
    for i in range(model.attitude, len(prior)):
        fill(work.transition[i], 0.0)
        for j in range(len(prior)):
            work.noise[i, j] = work.noise[j, i] = 0.0
        work.noise[i, i] = variance
    for i in range(model.attitude if restart else 0):
        work.noise[i, i] += prior[i]
