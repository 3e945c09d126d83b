"""Linear algebra that follows from the factorisations."""

from typing import Any

import numpy as np
from numpy import linalg

from flightsw.jit.tracer.library.table import recipe
from flightsw.jit.tracer.memory import Unknown
from flightsw.jit.tracer.refusal import Refusal

_EPSILON = float(np.finfo(float).eps)
# As a share of the largest eigenvalue. It covers what single precision does to a covariance.
_ROUNDING = 1e-5

recipe(linalg.svdvals, "scipy.svdvals")(lambda a: linalg.svd(a, compute_uv=False))
recipe(linalg.trace)(lambda x: np.trace(x, 0, -2, -1))
recipe(linalg.diagonal, always=True)(lambda x: np.diagonal(x, 0, -2, -1))
recipe(linalg.matrix_norm)(lambda x, ord="fro": linalg.norm(x, ord, None if np.ndim(x) == 2 else (-2, -1)))
recipe(linalg.matrix_transpose, always=True)(lambda x: np.swapaxes(x, -1, -2))
recipe("scipy.pinvh")(lambda a: linalg.pinv(a, _EPSILON * len(a), True))
recipe("scipy.lstsq")(lambda a, b: linalg.lstsq(a, b, _EPSILON))
recipe("scipy.pinv")(lambda a: linalg.pinv(a, _EPSILON * max(np.shape(a))))


@recipe(linalg.vector_norm)
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if axis is not None:
        return linalg.norm(x, ord, int(axis), keepdims)
    size = linalg.norm(np.ravel(x), ord)
    return np.reshape(size, (1,) * np.ndim(x)) if keepdims else size


@recipe(linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    factor = np.array(linalg.inv(a) if n < 0 else a)
    power = factor if n else np.eye(len(factor), dtype=factor.dtype)
    for _ in range(abs(n) - 1):
        power = power @ factor
    return power


@recipe("scipy.sqrtm")
def _square_root(A: Any) -> Any:
    """Of a covariance. For any other matrix, whose root may be complex, the call fails in flight."""
    values, vectors = linalg.eigh(A)
    slack = _ROUNDING * values[-1]
    if values[0] < -slack or np.max(np.abs(A - np.transpose(A))) > slack:
        raise linalg.LinAlgError("sqrtm is compiled only for symmetric matrices with no negative eigenvalue")
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


@recipe("scipy.polar")
def _polar(a: Any) -> Any:
    left, singular, right = linalg.svd(a, full_matrices=False)
    return left @ right, (right.T * singular) @ right


@recipe(linalg.cond)
def _condition(x: Any, p: Any = None) -> Any:
    if p is not None and p != 2:
        raise Refusal("cond can be compiled only for the 2-norm", "Multiply the norms of the matrix and its inverse.")
    singular = linalg.svdvals(x)
    return np.float64(np.inf) if singular[-1] == 0 else singular[0] / singular[-1]


@recipe(linalg.matrix_rank)
def _rank(A: Any, tol: Any = None) -> Any:
    singular = linalg.svdvals(A)
    return np.sum(singular > (singular[0] * _EPSILON * max(np.shape(A)) if tol is None else tol))


@recipe(linalg.lstsq)
def _least_squares(a: Any, b: Any, rcond: Any = None) -> Any:
    """How many residuals NumPy returns depends on the rank, so here they cannot be used."""
    left, singular, right = linalg.svd(a, full_matrices=False)
    share = _EPSILON * max(np.shape(a)) if rcond is None else _EPSILON if rcond < 0 else rcond
    kept = singular > share * singular[0]
    solution = (right.T * np.where(kept, 1 / singular, 0.0)) @ (left.T @ b)
    return solution, _NO_RESIDUALS, kept.sum(), singular


_NO_RESIDUALS = Unknown("the shape of lstsq's residuals depends on the data", "Work them out from the solution.")


def over_a_stack(function: Any, a: Any, *others: Any, **options: Any) -> Any:
    """A function of one matrix, on each of a stack. Other arguments that are stacks go along with it."""
    stacked = [np.ndim(other) == np.ndim(a) for other in others]
    if any(np.ndim(other) > 2 and np.shape(other)[:-2] != np.shape(a)[:-2] for other in others):
        raise Refusal("stacks of matrices of different shapes cannot be compiled", "Loop over the stack.")
    rows = [
        [other[at] if along else other for other, along in zip(others, stacked, strict=True)] for at in range(len(a))
    ]
    made = [function(one, *row, **options) for one, row in zip(a, rows, strict=True)]
    if not isinstance(made[0], tuple):
        return np.stack(made)
    return type(made[0])(*[np.stack(parts) for parts in zip(*made, strict=True)])
