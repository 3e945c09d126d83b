"""The extended Kalman filter that makes the first track, and by whose likelihood faults are judged."""

import math
from typing import Final

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import fill, set_diagonal, store, store_matrix
from flightsw.kernels.quaternion import Quaternion, compose, conjugate, quaternion, rotate, turn
from flightsw.kernels.vector import Vector, cross, norm, scale, unit, vector
from flightsw.kernels.wahba import add_pair, solve_wahba
from flightsw.records import Array
from ground.analysis.matrices import ZERO_VECTOR
from ground.analysis.smoothing.arc import PHOTODIODE_FREEDOM
from ground.analysis.smoothing.kalman.covariance import predict, update
from ground.analysis.smoothing.kalman.measurements import measure
from ground.analysis.smoothing.kalman.models import LOST_VARIANCE, body_rate, carry, forget, is_lost, move
from ground.analysis.smoothing.kalman.problem import GATED, LEFT_OUT, USED, Problem, Work, set_attitude

IGNORED_COST: Final = 9.0
"""The chi-square charged for ignoring a reading. A sound one has about 3."""
_MOST_ACQUIRED: Final = 2000  # samples
_MOST_DRIFT: Final = 0.1  # rad
_ENOUGH_SINE: Final = 0.3  # of the angle between two directions that fix an attitude


@kernel
def _trace(covariance: Array, at: int) -> float:
    return float(covariance[at, at] + covariance[at + 1, at + 1] + covariance[at + 2, at + 2])


@entry
def _acquire(problem: Problem, first: int, ignored: int, drift: float, x: Array, work: Work) -> None:
    """Set the attitude from the readings that follow, carried back by the gyro, until two directions differ.

    `drift` is the sigma of the rate that carries them.
    """
    model, total, seconds, spread = problem.model[0], 0.0, 0.0, 0.0
    turned: Quaternion = (0.0, 0.0, 0.0, 1.0)
    earliest: Vector = ZERO_VECTOR
    set_diagonal(work.profile, 0.0)
    for k in range(first, min(first + _MOST_ACQUIRED, len(problem.samples))):
        sample = problem.samples[k]
        for i in range(sample.first, sample.stop):
            reading = problem.readings[i]
            sensor = problem.sensors[reading.sensor]
            if problem.fates[i] == LEFT_OUT or ignored >> reading.sensor & 1:
                continue
            if sensor.gives_attitude:
                set_attitude(x, compose(quaternion(reading.value), conjugate(turned)))
                return
            inertial = unit(vector(reading.reference))
            # Photodiodes' normals, each times its light, add up to about the Sun's direction.
            diode = sensor.freedom == PHOTODIODE_FREEDOM
            seen = scale(unit(sensor.whitening[0]), reading.value[0]) if diode else unit(vector(reading.value))
            add_pair(work.profile, rotate(turned, seen), inertial, 1.0)
            earliest = earliest if total else inertial
            total, spread = total + 1.0, max(spread, norm(cross(earliest, inertial)))
        seconds += sample.dt
        if spread > _ENOUGH_SINE or (total and (seconds * drift > _MOST_DRIFT or problem.plan[k].unread)):
            break
        turned = turn(turned, scale(body_rate(model, sample, problem.plan[k].unread, x), sample.dt))
    if total:
        set_attitude(x, solve_wahba(work.profile, total, work.wahba[0]))


@entry
def advance(
    problem: Problem, k: int, loose: float, ignored: int, restart: bool, x: Array, covariance: Array, work: Work
) -> float:
    """Filter up to sample `k`, with more `loose` than is planned, and without the devices in the mask `ignored`.

    Notes which readings the gate refused. Returns minus twice the log likelihood, in which those count as the gate.
    """
    model, sample, a = problem.model[0], problem.samples[k], problem.model[0].attitude
    if k == 0:
        store(x, problem.start)
        set_diagonal(covariance, 0.0)
        for i in range(len(covariance)):
            covariance[i, i] = problem.start_variance[i] if i < a else min(problem.start_variance[i], LOST_VARIANCE)
        lost = problem.start_variance[a] > LOST_VARIANCE
    else:
        plan = problem.plan[k - 1]
        carry(problem, k - 1, loose, x, work)
        restart = restart or plan.restart != 0
        resumed = k > 1 and problem.plan[k - 2].unread != 0 and plan.unread == 0
        lost = restart or is_lost(model, work) or (resumed and _trace(covariance, a) > LOST_VARIANCE)
        if lost:
            forget(model, problem.prior, LOST_VARIANCE, restart, work)
        predict(covariance, work)
        store(x, work.carried)
    if lost:
        _acquire(problem, k, ignored, math.sqrt(_trace(covariance, 0) / 3), x, work)
    cost = 0.0
    for i in range(sample.first, sample.stop):
        sensor = problem.sensors[problem.readings[i].sensor]
        if problem.fates[i] == LEFT_OUT:
            continue
        if ignored >> problem.readings[i].sensor & 1:
            cost += IGNORED_COST
            continue
        measure(problem.readings[i], sensor, x, work)
        store_matrix(work.kept, covariance)
        fill(work.change, 0.0)
        # A vector's second-order terms are about the attitude's error times its first-order ones.
        doubt = 0.0 if sensor.gives_attitude else _trace(covariance, a)
        square, determinant = update(covariance, work, min(doubt, 1.0))
        problem.fates[i] = USED if square <= model.gate else GATED
        if square <= model.gate:
            move(x, work.change)
        else:
            store_matrix(covariance, work.kept)
        cost += (square if square <= model.gate else model.gate) + math.log(determinant)
    return cost


@entry
def follow(problem: Problem, track: Array, covariance: Array, work: Work) -> float:
    """Fill the `track` (samples, n + 1). Returns the total of `advance`."""
    cost = 0.0
    for k in range(len(track)):
        store(track[k], track[max(k - 1, 0)])
        cost += advance(problem, k, 0.0, 0, False, track[k], covariance, work)
    return cost
