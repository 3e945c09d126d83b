"""Friedland's two-stage filter in square-root form (Kou, NASA TM X-64943; Shuster's sensor alignment filter).

    x' = A x + B z + u + w      n states, with noise w
    z' = D z                    r parameters, with no noise
    y  = H x + C z + v          scalar rows

Stage one is an n-state filter that ignores z, with covariance `root` root'. Stage two has the parameters'
covariance M = `parameter_root` parameter_root'. `coupling` is the papers' sensitivity S times `parameter_root`.
That is the epoch form, with the epoch's parameters whitened after every row: nothing is inverted, so D may be singular.

`x` and `z` are the whole estimate. The papers keep stage one's biased state and add S z, which cancels heavily.
No kernel depends on their values except through the innovation, so a caller may add the command u to `x`
after a prediction, or relinearise by moving any part of `x` or `z` into its own reference and zeroing it.

Each kernel takes a record of `two_stage_layout` (sizes fixed at compile time), or `two_stage_arrays` (any size).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flightsw.jit import kernel, shape, shaped
from flightsw.kernels.linalg import fill, inner, matrix_vector, set_diagonal, solve_lower, store, store_matrix
from flightsw.kernels.square_root import apply_row, project_row, time_update, triangularise
from flightsw.kernels.status import GATED, NOT_FINITE, NOT_POSITIVE, OK
from flightsw.kernels.vector import Values
from flightsw.records import REAL, Array, Layout, Record, record


class TwoStage(NamedTuple):
    """The filter's memory. `innovation` and `variance` describe the rows last seen; the rest after them is scratch."""

    x: Array
    z: Array
    root: Array
    coupling: Array
    parameter_root: Array
    innovation: Array
    variance: Array
    work: Array
    wide: Array
    moved_x: Array
    moved_z: Array
    moved_coupling: Array
    response: Array
    joint_wide: Array
    joint_root: Array
    whitened: Array


def two_stage_layout(states: int, parameters: int, rows: int = 1) -> Layout:
    """A filter's record. `rows` is the most that `two_stage_test` takes at once."""
    n, r = states, parameters
    return record(
        x=(REAL, n),
        z=(REAL, r),
        root=(REAL, n, n),
        coupling=(REAL, n, r),
        parameter_root=(REAL, r, r),
        innovation=(REAL, rows),
        variance=(REAL, rows),
        work=(REAL, 2, n),
        wide=(REAL, n, 2 * n),
        moved_x=(REAL, n),
        moved_z=(REAL, r),
        moved_coupling=(REAL, n, r),
        response=(REAL, r),
        joint_wide=(REAL, rows, n + r + rows),
        joint_root=(REAL, rows, rows),
        whitened=(REAL, rows),
    )


def two_stage_arrays(states: int, parameters: int, rows: int = 1) -> TwoStage:
    """The same memory as separate arrays, for the ground: one compilation serves every size."""
    layout = two_stage_layout(states, parameters, rows)
    return TwoStage(*(np.zeros(layout[name].shape) for name in TwoStage._fields))


@shaped("stages.coupling(n, r) state_sigma(n) parameter_sigma(r)")
@kernel
def two_stage_start(stages: Record, state_sigma: Values, parameter_sigma: Values) -> None:
    """Start at zero, with independent errors of the given sigmas (n and r)."""
    fill(stages.x, 0.0)
    fill(stages.z, 0.0)
    set_diagonal(stages.root, 0.0)
    set_diagonal(stages.coupling, 0.0)
    set_diagonal(stages.parameter_root, 0.0)
    for i in range(shape(stages.x)[0]):
        stages.root[i, i] = state_sigma[i]
    for i in range(shape(stages.z)[0]):
        stages.parameter_root[i, i] = parameter_sigma[i]


@shaped("stages.coupling(n, r) estimate(n + r) root(n + r, n + r)")
@kernel
def two_stage_start_correlated(stages: Record, estimate: Array, root: Array) -> None:
    """Start from `estimate` (n + r, states first) and an upper triangular `root` of its covariance."""
    n, r = shape(stages.coupling)
    store(stages.x, estimate)
    store_matrix(stages.root, root)
    for j in range(r):
        stages.z[j] = estimate[n + j]
        for i in range(n):
            stages.coupling[i, j] = root[i, n + j]
        for i in range(r):
            stages.parameter_root[i, j] = root[n + i, n + j]


@kernel
def _add_product(total: Array, weights: Array, matrix: Array) -> None:
    """total += weights' matrix. Most of B, C and H is zero, and is skipped."""
    for k in range(shape(matrix)[0]):
        weight = weights[k]
        if weight != 0.0:
            for j in range(shape(matrix)[1]):
                total[j] += weight * matrix[k, j]


@shaped("stages.coupling(n, r) transition(n, n) forcing(n, r) dynamics(r, r) noise_root(n, n)")
@kernel
def two_stage_predict(
    stages: Record, transition: Array, forcing: Array | None, dynamics: Array | None, noise_root: Array
) -> None:
    """One step with A = `transition` (n, n), B = `forcing` (n, r) and D = `dynamics` (r, r).

    `noise_root` (n, n) is a square root of cov w. None stands for B = 0 or D = I, and costs nothing.
    """
    n, r = shape(stages.coupling)
    matrix_vector(stages.moved_x, transition, stages.x)
    set_diagonal(stages.moved_coupling, 0.0)
    for i in range(n):
        _add_product(stages.moved_coupling[i], transition[i], stages.coupling)
        if forcing is not None:
            stages.moved_x[i] += inner(stages.z, forcing[i])
            _add_product(stages.moved_coupling[i], forcing[i], stages.parameter_root)
    store(stages.x, stages.moved_x)
    store_matrix(stages.coupling, stages.moved_coupling)
    time_update(stages.root, transition, noise_root, stages.wide)
    if dynamics is not None:
        matrix_vector(stages.moved_z, dynamics, stages.z)
        store(stages.z, stages.moved_z)
        for j in range(r):
            for i in range(r):
                total = 0.0
                for k in range(r):
                    total += dynamics[i, k] * stages.parameter_root[k, j]
                stages.moved_z[i] = total
            for i in range(r):
                stages.parameter_root[i, j] = stages.moved_z[i]


@kernel
def _project(stages: Record, slot: int, row: Array, parameter_row: Array, measured: float, variance: float) -> float:
    """Fill in a row's total innovation and its variance. Returns the variance that stage one sees."""
    first = project_row(stages.root, row, stages.work) + variance
    fill(stages.response, 0.0)
    _add_product(stages.response, row, stages.coupling)
    _add_product(stages.response, parameter_row, stages.parameter_root)
    stages.innovation[slot] = measured - inner(stages.x, row) - inner(stages.z, parameter_row)
    stages.variance[slot] = first + inner(stages.response, stages.response)
    return first


@kernel
def _second_stage(estimate: Array, factor: Array, response: Array, step: float, shrink: float) -> None:
    """Potter's step on the whitened parameters, as seen through `factor`."""
    for i in range(shape(factor)[0]):
        spread = inner(response, factor[i])
        estimate[i] += spread * step
        spread *= shrink
        for j in range(shape(factor)[1]):
            factor[i, j] -= spread * response[j]


@shaped("stages.coupling(n, r) row(n) parameter_row(r)")
@kernel
def two_stage_update(
    stages: Record, row: Array, parameter_row: Array, measured: float, variance: float, gate: float
) -> int:
    """Apply `measured` = `row` x + `parameter_row` z + v, where v has the given variance.

    Leaves the total innovation and its variance in element 0 of `innovation` and `variance`. Returns OK; or,
    with both stages untouched, NOT_FINITE, NOT_POSITIVE, or GATED for an innovation beyond `gate` sigma.
    """
    first = _project(stages, 0, row, parameter_row, measured, variance)
    innovation, total = stages.innovation[0], stages.variance[0]
    if not (math.isfinite(innovation) and math.isfinite(total)):
        return NOT_FINITE
    if variance <= 0.0:
        return NOT_POSITIVE
    if innovation * innovation > gate * gate * total:
        return GATED
    apply_row(stages.root, stages.work, variance, first, 1.0)
    n, r = shape(stages.coupling)
    for i in range(n):
        gain = stages.work[1, i] / first
        stages.x[i] += gain * innovation
        for j in range(r):
            stages.coupling[i, j] -= gain * stages.response[j]
    step, shrink = innovation / total, 1.0 / (total + math.sqrt(total * first))
    _second_stage(stages.x, stages.coupling, stages.response, step, shrink)
    _second_stage(stages.z, stages.parameter_root, stages.response, step, shrink)
    return OK


@shaped("stages.coupling(n, r) rows(m, n) parameter_rows(m, r) measured(m) variances(m) stages.innovation(>=m)")
@kernel
def two_stage_test(stages: Record, rows: Array, parameter_rows: Array, measured: Array, variances: Array) -> float:
    """The joint normalised squared innovation of m rows, (m, n) and (m, r), none of which is applied.

    Fills the first m of `innovation` and `variance`. The result is not finite if an argument is not.
    """
    n, r = shape(stages.coupling)
    joint = stages.joint_wide
    set_diagonal(joint, 0.0)
    fill(stages.whitened, 0.0)
    for k in range(shape(joint)[0]):
        joint[k, n + r + k] = 1.0
        if k < shape(rows)[0]:
            _project(stages, k, rows[k], parameter_rows[k], measured[k], variances[k])
            for j in range(n):
                joint[k, j] = stages.work[0, j]
            for j in range(r):
                joint[k, n + j] = stages.response[j]
            joint[k, n + r + k] = np.sqrt(variances[k])
            stages.whitened[k] = stages.innovation[k]
    triangularise(stages.joint_root, joint)
    solve_lower(stages.joint_root, stages.whitened)
    return inner(stages.whitened, stages.whitened)


@kernel
def two_stage_covariance(stages: Record, i: int, j: int) -> Any:
    """One element of the covariance of (x, z). Both indices must be below n + r."""
    n = shape(stages.x)[0]
    low, high = min(i, j), max(i, j)
    if high < n:
        return inner(stages.root[low], stages.root[high]) + inner(stages.coupling[low], stages.coupling[high])
    if low < n:
        return inner(stages.coupling[low], stages.parameter_root[high - n])
    return inner(stages.parameter_root[low - n], stages.parameter_root[high - n])


@shaped("stages.coupling(n, r) estimate(n + r) covariance(n + r, n + r)")
@kernel
def two_stage_output(stages: Record, estimate: Array, covariance: Array) -> None:
    """Fill `estimate` (n + r) with (x, z), and `covariance` (n + r, n + r) with its covariance."""
    n, r = shape(stages.coupling)
    for i in range(n + r):
        estimate[i] = stages.x[i] if i < n else stages.z[i - n]
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = two_stage_covariance(stages, i, j)
