"""The predictive filter's step (Crassidis and Markley, Predictive Filtering for Nonlinear Systems, eq. 11).

It finds the model error d that minimises (e - S d)' R^-1 (e - S d) + d' W d:

    d = (S' R^-1 S + W)^-1 S' R^-1 e

The residual e is the next measurement less what the model predicts for it with d = 0. The
sensitivity S is the change in that prediction for a unit of d: the paper's Lambda(dt) S(x).
"""

from flightsw.jit import kernel, shape, shaped
from flightsw.kernels.linalg import (
    all_finite,
    cholesky,
    cholesky_of,
    fill,
    set_diagonal,
    solve_lower,
    solve_transposed,
    store,
)
from flightsw.kernels.status import NOT_FINITE, NOT_POSITIVE, OK
from flightsw.kernels.unrolled import whiten_unrolled
from flightsw.records import REAL, Array, Layout, Record, record


def predictive_scratch(measurements: int, errors: int) -> Layout:
    """Scratch for m `measurements` at a time and q model `errors`.

    `information` (q, q) sums S' R^-1 S, in its lower triangle, and `score` (q) sums S' R^-1 e.
    After a solution, `root` is the lower triangular root of `information` + W.
    """
    return record(
        information=(REAL, errors, errors),
        score=(REAL, errors),
        root=(REAL, errors, errors),
        solution=(REAL, errors),
        noise_root=(REAL, measurements, measurements),
        whitened=(REAL, measurements, errors + 1),
    )


@kernel
def predictive_clear(scratch: Record) -> None:
    """Forget the measurements added so far."""
    set_diagonal(scratch.information, 0.0)
    fill(scratch.score, 0.0)


@kernel
def _whiten(lower: Array, sensitivity: Array, residual: Array, scratch: Record) -> None:
    """Add to the information and the score. `lower` is the root of R, with the reciprocals of its diagonal."""
    m, q, whitened = shape(lower)[0], shape(scratch.score)[0], scratch.whitened
    for j in range(q + 1):
        for i in range(m):
            total = sensitivity[i, j] if j < q else residual[i]
            for k in range(i):
                total -= lower[i, k] * whitened[k, j]
            whitened[i, j] = total * lower[i, i]
    for i in range(q):
        for j in range(q + 1):
            total = 0.0
            for k in range(m):
                total += whitened[k, i] * whitened[k, j]
            if j == q:
                scratch.score[i] += total
            elif j <= i:
                scratch.information[i, j] += total


@kernel
def predictive_add(sensitivity: Array, covariance: Array, residual: Array, scratch: Record) -> int:
    """Add measurements whose noise is independent of those added before: S (m, q), R (m, m) and e (m).

    Returns OK; or NOT_POSITIVE, and adds nothing, if R is not positive definite.
    """
    lower = scratch.noise_root
    if cholesky_of(lower, covariance) != OK:
        return NOT_POSITIVE
    for i in range(shape(lower)[0]):
        lower[i, i] = 1.0 / lower[i, i]
    if not whiten_unrolled(lower, sensitivity, residual, scratch.information, scratch.score)[0]:
        _whiten(lower, sensitivity, residual, scratch)
    return OK


@kernel
def predictive_solve(weight: Array, model_error: Array, scratch: Record) -> int:
    """Fill `model_error` (q) from the measurements added, with the symmetric `weight` W (q, q).

    Returns OK; or NOT_POSITIVE or NOT_FINITE, with `model_error` as it was.
    """
    for i in range(shape(scratch.score)[0]):
        for j in range(i + 1):
            scratch.root[i, j] = scratch.information[i, j] + weight[i, j]
    if cholesky(scratch.root) != OK:
        return NOT_POSITIVE
    store(scratch.solution, scratch.score)
    solve_lower(scratch.root, scratch.solution)
    solve_transposed(scratch.root, scratch.solution)
    if not all_finite(scratch.solution):
        return NOT_FINITE
    for i in range(shape(scratch.score)[0]):
        model_error[i] = scratch.solution[i]
    return OK


@shaped(
    "scratch.noise_root(m, m) scratch.score(q) sensitivity(m, q) covariance(m, m) "
    "weight(q, q) residual(m) model_error(q)"
)
@kernel
def predictive_step(
    sensitivity: Array, covariance: Array, weight: Array, residual: Array, model_error: Array, scratch: Record
) -> int:
    """The whole step: fill `model_error` (q) from S (m, q), R (m, m), W (q, q) and e (m).

    Returns OK; or NOT_POSITIVE or NOT_FINITE, with `model_error` as it was.
    """
    predictive_clear(scratch)
    status = predictive_add(sensitivity, covariance, residual, scratch)
    return predictive_solve(weight, model_error, scratch) if status == OK else status
