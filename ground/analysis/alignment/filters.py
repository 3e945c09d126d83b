"""Three passes over one linear model: the augmented filter, the two-stage filter, and a smoother."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flightsw.jit import host_function
from flightsw.kernels.linalg import inner, matrix_product, matrix_vector, set_diagonal, solve_lower
from flightsw.kernels.square_root import potter_update, time_update
from flightsw.kernels.two_stage import TwoStage, two_stage_arrays, two_stage_predict, two_stage_update
from flightsw.records import Array
from ground.analysis.alignment.fit import Gaussian

STATES = 6


class LinearModel(NamedTuple):
    """At each of k epochs, x' = `transition` x + `forcing` z + `offset` + `noise_root` w, from x = 0 before the first.
    A long log is a series of these, each of which goes on from the one before.

    Then rows `bounds[k]` up to `bounds[k + 1]` apply: `measured` = `rows` x + `parameter_rows` z + v.
    Both w and v have unit variance.
    """

    transition: Array
    forcing: Array
    offset: Array
    noise_root: Array
    bounds: Array
    rows: Array
    parameter_rows: Array
    measured: Array


@host_function
def _run_augmented(model: LinearModel, x: Array, root: Array, states: Array, roots: Array) -> None:
    """Leaves the last epochs, as many as fit, in `states` and `roots`: before their rows, then after."""
    size = len(x)
    transition, noise_root, row = np.eye(size), np.zeros((size, STATES)), np.zeros(size)
    moved, wide, work = np.zeros(size), np.zeros((size, size + STATES)), np.zeros((2, size))
    for k in range(len(model.transition)):
        for i in range(STATES):
            for j in range(STATES):
                transition[i, j], noise_root[i, j] = model.transition[k, i, j], model.noise_root[k, i, j]
            for j in range(STATES, size):
                transition[i, j] = model.forcing[k, i, j - STATES]
        matrix_vector(moved, transition, x)
        for i in range(STATES):
            x[i] = moved[i] + model.offset[k, i]
        time_update(root, transition, noise_root, wide)
        _keep(x, root, states[k % len(states), 0], roots[k % len(roots), 0])
        for m in range(model.bounds[k], model.bounds[k + 1]):
            for j in range(size):
                row[j] = model.rows[m, j] if j < STATES else model.parameter_rows[m, j - STATES]
            potter_update(x, root, row, model.measured[m] - inner(row, x), 1.0, work)
        _keep(x, root, states[k % len(states), 1], roots[k % len(roots), 1])


@host_function
def _keep(x: Array, root: Array, kept_x: Array, kept_root: Array) -> None:
    for i in range(len(x)):
        kept_x[i] = x[i]
        for j in range(len(x)):
            kept_root[i, j] = root[i, j]


def _start(mean: Array, sigma: Array) -> tuple[Array, Array]:
    return np.append(np.zeros(STATES), mean), np.diag(np.append(np.zeros(STATES), sigma))


def _augmented(model: LinearModel, x: Array, root: Array, kept: int = 1) -> tuple[Array, Array]:
    states, roots = np.zeros((kept, 2, len(x))), np.zeros((kept, 2, len(x), len(x)))
    _run_augmented(model, x, root, states, roots)
    return states, roots


def solve_augmented(models: Iterable[LinearModel], mean: Array, sigma: Array) -> Gaussian:
    """One square-root Kalman filter over states and parameters together, from a prior on the parameters."""
    x, root = _start(mean, sigma)
    for model in models:
        _augmented(model, x, root)
    return Gaussian(x[STATES:], np.transpose(np.linalg.qr(root[STATES:].T, mode="r")))


@host_function
def _run_two_stage(model: LinearModel, stages: TwoStage) -> None:
    for k in range(len(model.transition)):
        two_stage_predict(stages, model.transition[k], model.forcing[k], None, model.noise_root[k])
        for i in range(STATES):
            stages.x[i] += model.offset[k, i]
        for m in range(model.bounds[k], model.bounds[k + 1]):
            two_stage_update(stages, model.rows[m], model.parameter_rows[m], model.measured[m], 1.0, math.inf)


def solve_two_stage(models: Iterable[LinearModel], mean: Array, sigma: Array) -> Gaussian:
    """The same answer from a six-state filter and its sensitivity to the parameters."""
    stages = two_stage_arrays(STATES, len(mean))
    stages.z[:], stages.parameter_root[:] = mean, np.diag(sigma)
    for model in models:
        _run_two_stage(model, stages)
    return Gaussian(stages.z, stages.parameter_root)


class _Later(NamedTuple):
    """What an epoch passes back, whitened by its predicted root: how smoothing changed its mean and its covariance,
    and the transition that led to it.
    """

    surprise: Array
    lowered: Array
    transition: Array


@host_function
def _product(result: Array, a: Array, b: Array) -> None:
    matrix_product(result, a, b)


@host_function
def _transposed(result: Array, a: Array) -> Array:
    for i in range(STATES):
        for j in range(STATES):
            result[i, j] = a[j, i]
    return result


@host_function
def _run_back(transitions: Array, states: Array, roots: Array, later: _Later, covariance: Array) -> None:
    """Add to each epoch's filtered state what the next one knows."""
    work = np.zeros((4, STATES, STATES))
    passed_on, kept, half, spare = work[0], work[1], work[2], work[3]
    for k in range(len(transitions) - 1, -1, -1):
        x, predicted, root = states[k, 1], roots[k, 0], roots[k, 1]
        _product(passed_on, later.transition, root)
        _product(half, _transposed(spare, passed_on), later.lowered)
        _product(kept, half, passed_on)
        matrix_vector(half[0], spare, later.surprise)
        for i in range(STATES):
            x[i] += inner(root[i], half[0])
            later.surprise[i] = x[i] - states[k, 0, i]
            kept[i, i] += 1.0
        _product(half, root, kept)
        _product(covariance[k], half, _transposed(spare, root))

        set_diagonal(passed_on, 1.0)
        for i in range(STATES):
            solve_lower(predicted, passed_on[i])
        whiten = _transposed(spare, passed_on)
        solve_lower(predicted, later.surprise)
        _product(later.transition, whiten, transitions[k])
        _product(half, whiten, covariance[k])
        _product(later.lowered, half, passed_on)
        for i in range(STATES):
            later.lowered[i, i] -= 1.0


def smooth(
    model_of: Callable[[slice], LinearModel], blocks: Sequence[slice], parameters: Array
) -> Iterator[tuple[slice, LinearModel, Array, Array]]:
    """Rauch, Tung and Striebel's states (k, 6) and covariances (k, 6, 6) for known parameters, last block first.

    Only the filter's state at the start of each block is kept, and the rest is worked out again.
    """

    def known(block: slice) -> LinearModel:
        model = model_of(block)
        offset, measured = model.offset + model.forcing @ parameters, model.measured - model.parameter_rows @ parameters
        return model._replace(offset=offset, measured=measured)

    starts = [_start(np.zeros(0), np.zeros(0))]
    for block in blocks[:-1]:
        starts.append((starts[-1][0].copy(), starts[-1][1].copy()))
        _augmented(known(block), *starts[-1])
    later = _Later(np.zeros(STATES), np.zeros((STATES, STATES)), np.zeros((STATES, STATES)))
    for block in reversed(blocks):
        model = known(block)
        states, roots = _augmented(model, *starts.pop(), len(model.transition))
        covariance = np.empty_like(model.transition)
        _run_back(model.transition, states, roots, later, covariance)
        yield block, model, states[:, 1], covariance
