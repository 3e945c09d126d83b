"""Three passes over one linear model: the augmented filter, the two-stage filter, and a smoother."""

import math
from typing import NamedTuple

import numpy as np

from flightsw.jit import host_function
from flightsw.kernels.linalg import inner, matrix_product, matrix_vector
from flightsw.kernels.square_root import potter_update, time_update
from flightsw.kernels.two_stage import TwoStage, two_stage_arrays, two_stage_predict, two_stage_update
from flightsw.records import Array
from ground.analysis.alignment.fit import Gaussian

STATES = 6


class LinearModel(NamedTuple):
    """At each of k epochs, x' = `transition` x + `forcing` z + `offset` + `noise_root` w, from x = 0 before the first.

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


def _augmented(model: LinearModel, mean: Array, sigma: Array, kept: int) -> tuple[Array, Array]:
    x, root = np.append(np.zeros(STATES), mean), np.diag(np.append(np.zeros(STATES), sigma))
    states, roots = np.zeros((kept, 2, len(x))), np.zeros((kept, 2, len(x), len(x)))
    _run_augmented(model, x, root, states, roots)
    return states, roots


def solve_augmented(model: LinearModel, mean: Array, sigma: Array) -> Gaussian:
    """One square-root Kalman filter over states and parameters together, from a prior on the parameters."""
    states, roots = _augmented(model, mean, sigma, 1)
    return Gaussian(states[0, 1, STATES:], np.transpose(np.linalg.qr(roots[0, 1, STATES:].T, mode="r")))


@host_function
def _run_two_stage(model: LinearModel, stages: TwoStage) -> None:
    for k in range(len(model.transition)):
        two_stage_predict(stages, model.transition[k], model.forcing[k], None, model.noise_root[k])
        for i in range(STATES):
            stages.x[i] += model.offset[k, i]
        for m in range(model.bounds[k], model.bounds[k + 1]):
            two_stage_update(stages, model.rows[m], model.parameter_rows[m], model.measured[m], 1.0, math.inf)


def solve_two_stage(model: LinearModel, mean: Array, sigma: Array) -> Gaussian:
    """The same answer from a six-state filter and its sensitivity to the parameters."""
    stages = two_stage_arrays(STATES, len(mean))
    stages.z[:], stages.parameter_root[:] = mean, np.diag(sigma)
    _run_two_stage(model, stages)
    return Gaussian(stages.z, stages.parameter_root)


@host_function
def _run_back(gains: Array, x: Array, covariance: Array) -> None:
    """Add to each epoch what the next one knows."""
    moved, half, whole = np.zeros(STATES), np.zeros((STATES, STATES)), np.zeros((STATES, STATES))
    for k in range(len(gains) - 1, -1, -1):
        matrix_vector(moved, gains[k], x[k + 1])
        matrix_product(half, gains[k], covariance[k + 1])
        matrix_product(whole, half, gains[k].T)
        for i in range(STATES):
            x[k, i] += moved[i]
            for j in range(STATES):
                covariance[k, i, j] += whole[i, j]


def smooth(model: LinearModel, parameters: Array) -> tuple[Array, Array]:
    """Rauch, Tung and Striebel's states (k, 6) and covariances (k, 6, 6), for known parameters."""
    known = model._replace(
        offset=model.offset + model.forcing @ parameters, measured=model.measured - model.parameter_rows @ parameters
    )
    states, roots = _augmented(known, np.zeros(0), np.zeros(0), len(model.transition))
    after = roots[:, 1]
    # Transposed, the predicted roots are upper triangular, and so are inverted without pivoting across scales.
    whiten = np.linalg.inv(roots[1:, 0].mT).mT
    passed_on = whiten @ model.transition[1:] @ after[:-1]
    gains = after[:-1] @ passed_on.mT @ whiten
    kept_back = np.eye(STATES) - np.concatenate([passed_on.mT @ passed_on, np.zeros((1, STATES, STATES))])
    x, covariance = states[:, 1].copy(), after @ kept_back @ after.mT
    x[:-1] -= (gains @ states[1:, 0, :, None])[:, :, 0]
    _run_back(gains, x, covariance)
    return x, covariance
