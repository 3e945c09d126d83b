"""Decompositions that iterate, each for a bounded number of steps."""

import functools
import itertools
from collections import namedtuple
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import INT, ONE, REAL, ZERO, Node, Nodes, apply, constant, equal, less, select
from flightsw.jit.tracer.library.elementwise import maximum
from flightsw.jit.tracer.library.linalg import householder, identity, length, matrix, symmetric
from flightsw.jit.tracer.library.reductions import order_by
from flightsw.jit.tracer.library.table import traces
from flightsw.jit.tracer.loops import nodes, product, repeat
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import array, each, fixed, node_in

EighResult = namedtuple("EighResult", "eigenvalues eigenvectors")
SVDResult = namedtuple("SVDResult", "U S Vh")

_LARGEST = 16
# With a norm of at most 1/2, the first term left out of the series is under 1e-18.
_SERIES_TERMS = 15
_MOST_SQUARINGS = 64


def _sweeps(size: int) -> Node:
    """Jacobi's method converges quadratically. These are two more than any test matrix needed."""
    if size > _LARGEST:
        raise Refusal(f"this decomposition is compiled up to {_LARGEST} x {_LARGEST}", "Use cholesky or qr.")
    return constant(size * (6 + size // 2), INT)


def _rotation(first: Node, second: Node, between: Node) -> tuple[Node, Node, Node]:
    """The cosine, sine and tangent that make a symmetric 2 x 2 matrix diagonal."""
    ratio = (second - first) / (between * 2.0)
    tangent = apply("copysign", ONE, ratio) / (abs(ratio) + apply("sqrt", ratio * ratio + 1.0))
    tangent = select(equal(between, ZERO), ZERO, tangent)
    cosine = ONE / apply("sqrt", tangent * tangent + 1.0)
    return cosine, tangent * cosine, tangent


def _turn(values: Nodes, p: int, q: int, cosine: Node, sine: Node) -> None:
    values[:, p], values[:, q] = (
        values[:, p] * cosine - values[:, q] * sine,
        values[:, p] * sine + values[:, q] * cosine,
    )


def _eigen_step(values: Nodes, vectors: Nodes) -> tuple[Nodes, Nodes]:
    """Clear the first row, then move every row up one: the code is one row of a sweep, not all of it."""
    values = symmetric(values, lower=True)
    for q in range(1, len(values)):
        first, second, between = values[0, 0], values[q, q], values[0, q]
        cosine, sine, tangent = _rotation(first, second, between)
        _turn(values, 0, q, cosine, sine)
        _turn(vectors, 0, q, cosine, sine)
        values[[0, q]] = values[:, [0, q]].T
        values[0, 0], values[q, q] = first - tangent * between, second + tangent * between
        values[0, q] = values[q, 0] = ZERO
    return np.roll(values, -1, (0, 1)), np.roll(vectors, -1, 1)


@traces(np.linalg.eigh)
def _eigh(a: Any, UPLO: str = "L") -> Any:
    """An eigenvector's sign is arbitrary, and need not be LAPACK's."""
    values = symmetric(matrix(a), UPLO.upper() == "L")
    diagonal, vectors = repeat(_sweeps(len(values)), _eigen_step, values, identity(len(values)))
    keys = np.diagonal(diagonal).copy()
    order_by(keys, vectors)
    return EighResult(array(keys, REAL), array(vectors, REAL))


traces(np.linalg.eigvalsh, "scipy.eigvalsh")(lambda a, *, UPLO="L": _eigh(a, UPLO)[0])
traces("scipy.eigh")(lambda a, *, eigvals_only=False: _eigh(a)[0] if fixed(eigvals_only) else tuple(_eigh(a)))


def _singular_step(columns: Nodes, vectors: Nodes) -> tuple[Nodes, Nodes]:
    for q in range(1, columns.shape[1]):
        pairs = itertools.combinations_with_replacement((0, q), 2)
        first, between, second = (columns[:, i] @ columns[:, j] for i, j in pairs)
        cosine, sine, _ = _rotation(first, second, between)
        _turn(columns, 0, q, cosine, sine)
        _turn(vectors, 0, q, cosine, sine)
    return np.roll(columns, -1, 1), np.roll(vectors, -1, 1)


def _decompose(values: Nodes, full: bool) -> tuple[Nodes, Nodes, Nodes]:
    rows, size = values.shape
    if rows < size:
        right, singular, left = _decompose(values.T, full)
        return left.T, singular, right.T
    columns, right = repeat(_sweeps(size), _singular_step, values, identity(size))
    keys = nodes((-length(column) for column in columns.T), (size,))
    order_by(keys, columns, right)
    # Reflections complete the basis even where a singular value is zero.
    left, upper = householder(columns, rows if full else size)
    left[:, :size] *= each(functools.partial(apply, "copysign", ONE), np.diagonal(upper))
    return left, -keys, right.T


@traces(np.linalg.svd, "scipy.svd")
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    parts = [array(part, REAL) for part in _decompose(matrix(a, square=False), fixed(full_matrices))]
    return SVDResult(*parts) if fixed(compute_uv) else parts[1]


@traces(np.linalg.pinv)
def _pseudo_inverse(a: Any, rcond: Any = 1e-15, hermitian: bool = False, *, rtol: Any = None) -> Any:
    values = symmetric(matrix(a), True) if fixed(hermitian) else matrix(a, square=False)
    left, singular, right = _decompose(values, False)
    least = singular[0] * graph.convert(node_in(rcond if rtol is None else rtol), REAL)
    return array(product(right.T * each(lambda s: select(less(least, s), ONE / s, ZERO), singular), left.T), REAL)


@traces("scipy.expm")
def _exponential(A: Any) -> Any:
    """Scaling and squaring, with Taylor's series by Horner's rule."""
    values = matrix(A)
    unit = identity(len(values))
    present = np.array([not graph.is_zero(node) for node in values.flat]).reshape(values.shape)
    filled = np.linalg.matrix_power(present | np.eye(len(values), dtype=bool), len(values))

    def term(scaled: Nodes, total: Nodes, order: Nodes) -> tuple[Nodes, Nodes, Nodes]:
        grown = product(np.where(present, scaled, unit * 0), np.where(filled, total, unit))
        return scaled, unit + grown * (ONE / order[0]), order - 1.0

    def square(total: Nodes) -> tuple[Nodes]:
        total = np.where(filled, total, unit)
        return (product(total, total),)

    size = maximum(functools.reduce(maximum, abs(values).sum(axis=0)), constant(0.5))
    halvings = apply("ceil", apply("log2", size)) + 1.0
    bounded = less(halvings, constant(_MOST_SQUARINGS))
    scale = select(bounded, apply("exp2", -halvings), constant(np.nan))
    terms = nodes([constant(_SERIES_TERMS)], (1,))
    _, total, _ = repeat(constant(_SERIES_TERMS, INT), term, values * scale, unit, terms)
    (total,) = repeat(graph.convert(select(bounded, halvings, ZERO), INT), square, total)
    return array(np.where(filled, total, unit), REAL)
