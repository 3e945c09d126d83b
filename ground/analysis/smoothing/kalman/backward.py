"""One Gauss-Newton step on a whole track: Rauch, Tung and Striebel's smoother, linearised about that track.

The filter's covariances are kept for one block of samples at a time, and worked out again from a
checkpoint when the backward pass reaches the block. So memory grows with the states, not with their square.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from flightsw.jit import entry
from flightsw.kernels.linalg import fill, matrix_vector, set_diagonal, store, store_matrix
from flightsw.kernels.quaternion import rotation_between
from flightsw.kernels.vector import dot, norm
from flightsw.records import Array, record
from ground.analysis.matrices import apply, inverse, matrix, plus_identity
from ground.analysis.smoothing.kalman.covariance import factorise, multiply, predict, solve, update
from ground.analysis.smoothing.kalman.measurements import measure
from ground.analysis.smoothing.kalman.models import carry, forget, is_lost, move
from ground.analysis.smoothing.kalman.problem import USED, Problem, Work, attitude, part

UNKNOWN_VARIANCE: Final = 3.0
"""rad^2 about each axis, of an attitude that could be anything."""
_BLOCK: Final = 1024
_LARGEST_TURN: Final = 0.5  # rad in one step
_ROUNDING: Final = 1e-9

STEP = record(square=("f4", 2), amount=("f4", 2))
"""For a step in the attitude (0) or in its drift (1) over a sample's interval: the chi-square that it would remove,
and its likeliest size. This is de Jong and Penzer's test of an intervention, which the smoother gives for nothing.
"""


class Smoothing(NamedTuple):
    """For each sample: the `sigmas` (n), how far the attitude `moved`, and the test for `steps`."""

    sigmas: Array
    moved: Array
    steps: Array


class _Block(NamedTuple):
    """For each sample: `means` and `matrices` P, predicted and filtered; then F P of the sample before."""

    means: Array
    matrices: Array


@entry
def _filter(
    problem: Problem, track: Array, first: int, stop: int, change: Array, covariance: Array, block: _Block, work: Work
) -> None:
    """Take `change` and `covariance` from the sample before `first` to the one before `stop`."""
    model, a = problem.model[0], problem.model[0].attitude
    for k in range(first, stop):
        means, matrices = block.means[k - first], block.matrices[k - first]
        fill(work.change, 0.0)
        if k == 0:
            store(work.carried, problem.first)
            set_diagonal(covariance, 0.0)
            for i in range(len(change)):
                covariance[i, i] = problem.prior[i]
            lost = problem.prior[a] >= UNKNOWN_VARIANCE
        else:
            plan = problem.plan[k - 1]
            carry(problem, k - 1, 0.0, track[k - 1], work)
            lost = plan.restart != 0 or is_lost(model, work)
            if lost:
                forget(model, problem.prior, UNKNOWN_VARIANCE, plan.restart != 0, work)
            predict(covariance, work)
            matrix_vector(work.change, work.transition, change)
        offset = rotation_between(attitude(track[k]), attitude(work.carried))
        for i in range(a if lost else a + 3):
            work.change[i] += work.carried[i] - track[k, i] if i < a else offset[i - a]
        store(means[0], work.change)
        store_matrix(matrices[0], covariance)
        store_matrix(matrices[2], work.product)
        for i in range(problem.samples[k].first, problem.samples[k].stop):
            if problem.fates[i] == USED:
                measure(problem.readings[i], problem.sensors[problem.readings[i].sensor], track[k], work)
                update(covariance, work, 0.0)
        store(change, work.change)
        store(means[1], change)
        store_matrix(matrices[1], covariance)


@entry
def _test_step(
    columns: Array, weighted: Array, surprise: Array, first: int, at: int, work: Work
) -> tuple[float, float]:
    """`columns` from `first` are those of the predicted information for the states from `at`."""
    score, spread, floor = work.residual, work.profile, 0.0
    for i in range(3):
        score[i] = 0.0
        fill(spread[i], 0.0)
        floor += _ROUNDING * columns[at + i, first + i]
        for m in range(len(columns)):
            score[i] += columns[m, first + i] * surprise[m]
            for j in range(3):
                spread[i, j] -= columns[m, first + i] * weighted[m, first + j]
    size = apply(inverse(plus_identity(matrix(spread), floor)), score)
    return dot(size, score), norm(size)


@entry
def _smooth(
    problem: Problem, track: Array, first: int, stop: int, block: _Block, later: _Block, found: Smoothing, work: Work
) -> None:
    """`later` has what the following sample passes back: the change in the mean and covariance, and the gain.

    Its second matrix holds the transposed gain and then six columns of the information, and its third is scratch.
    """
    a, n = problem.model[0].attitude, len(problem.prior)
    surprise, lowered, columns, weighted = later.means[0], later.matrices[0], later.matrices[1], later.matrices[2]
    for k in range(stop - 1, first - 1, -1):
        means, matrices = block.means[k - first], block.matrices[k - first]
        change, covariance = means[1], matrices[1]
        for m in range(n):
            for i in range(n):
                change[i] += columns[m, i] * surprise[m]
                for j in range(i + 1):
                    covariance[i, j] += columns[m, i] * weighted[m, j]
        for i in range(n):
            found.sigmas[k, i] = math.sqrt(max(covariance[i, i], 0.0))
            surprise[i] = change[i] - means[0, i]
            for j in range(i + 1):
                lowered[i, j] = lowered[j, i] = covariance[i, j] - matrices[0, i, j]
        if k > 0:
            set_diagonal(columns, 0.0)
            for i in range(n):
                store(columns[i, :n], matrices[2, i])
            for i in range(3):
                columns[a + i, n + i] = columns[i, n + 3 + i] = 1.0
            factorise(matrices[0])
            solve(matrices[0], columns)
            multiply(weighted, lowered[:, :n], columns)
            step = found.steps[k - 1]
            for i in range(2):
                step.square[i], step.amount[i] = _test_step(columns, weighted, surprise, n + 3 * i, 0 if i else a, work)
        found.moved[k] = moved = norm(part(change, a))
        for i in range(a, n):
            change[i] *= _LARGEST_TURN / max(moved, _LARGEST_TURN)
        move(track[k], change)


def improve(problem: Problem, track: Array, work: Work) -> Smoothing:
    """Move the `track` by one step."""
    count, n = len(track), len(problem.prior)
    found = Smoothing(np.empty((count, n)), np.empty(count, "f4"), np.zeros(count, STEP))
    block = _Block(np.zeros((_BLOCK, 2, n)), np.zeros((_BLOCK, 3, n, n)))
    later = _Block(np.zeros((1, n)), np.zeros((3, n, n + 6)))
    spans = [(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK)]
    checkpoints = [(np.zeros(n), np.zeros((n, n)))]
    for first, stop in spans[:-1]:
        checkpoints.append((checkpoints[-1][0].copy(), checkpoints[-1][1].copy()))
        _filter(problem, track, first, stop, *checkpoints[-1], block, work)
    for first, stop in reversed(spans):
        _filter(problem, track, first, stop, *checkpoints.pop(), block, work)
        _smooth(problem, track, first, stop, block, later, found, work)
    return found


@entry
def fill_residuals(problem: Problem, track: Array, residuals: Array, work: Work) -> None:
    """Whitened, and in each sensor's axes."""
    for k in range(len(track)):
        for i in range(problem.samples[k].first, problem.samples[k].stop):
            measure(problem.readings[i], problem.sensors[problem.readings[i].sensor], track[k], work)
            store(residuals[i], work.residual)
