"""Factorisations with a fixed number of steps. Pivots and signs are chosen as LAPACK chooses them."""

import functools
import math
import operator
from collections import namedtuple
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import ONE, REAL, ZERO, Node, Nodes, apply, equal, less, select
from flightsw.jit.tracer.library.elementwise import maximum, minimum, power, sign
from flightsw.jit.tracer.library.reductions import along
from flightsw.jit.tracer.library.table import TRACED, traces
from flightsw.jit.tracer.memory import memory
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import array, constants, each, fixed, reals, result, scalar

QRResult = namedtuple("QRResult", "Q R")
SlogdetResult = namedtuple("SlogdetResult", "sign logabsdet")


def matrix(value: Any, square: bool = True) -> Nodes:
    values = reals(value)
    if values.ndim > 2:
        raise Refusal(f"a stack of matrices, of shape {values.shape}, cannot be compiled", "Loop over the stack.")
    if values.ndim < 2 or (square and values.shape[0] != values.shape[1]):
        raise ValueError(f"a {'square ' * square}matrix is needed, and this has shape {values.shape}")
    return values


def identity(size: int) -> Nodes:
    return constants(np.eye(size))


def length(row: Any) -> Node:
    return apply("sqrt", sum((x * x for x in row), ZERO))


def _raise_if_any(tests: Any, problem: str) -> None:
    memory().raise_if(functools.reduce(operator.or_, tests), np.linalg.LinAlgError(problem))


def _eliminate(a: Nodes, b: Nodes) -> tuple[Nodes, Nodes, Node]:
    """Gaussian elimination with partial pivoting: the upper triangle, the right sides, and the sign of the swaps."""
    size, rows, parity = len(a), np.hstack([a, b]), ONE
    for k in range(size):
        for i in range(k + 1, size):
            if not graph.is_zero(rows[i, k]):
                swap = less(abs(rows[k, k]), abs(rows[i, k]))
                rows[[k, i], k:] = each(functools.partial(select, swap), rows[[i, k], k:], rows[[k, i], k:])
                parity = select(swap, -parity, parity)
        scale = select(equal(rows[k, k], ZERO), ZERO, ONE / rows[k, k])
        for i in range(k + 1, size):
            rows[i, k + 1 :] -= rows[i, k] * scale * rows[k, k + 1 :]
    return rows[:, :size], rows[:, size:], parity


def _substitute(triangle: Nodes, sides: Nodes, lower: bool) -> Nodes:
    _raise_if_any((equal(pivot, ZERO) for pivot in np.diagonal(triangle)), "Singular matrix")
    solved = sides.copy()
    order = list(range(len(triangle)))[:: 1 if lower else -1]
    for done, i in enumerate(order):
        for k in order[:done]:
            solved[i] = solved[i] - triangle[i, k] * solved[k]
        solved[i] = solved[i] * (ONE / triangle[i, i])
    return solved


def _sides(a: Nodes, b: Any) -> Nodes:
    sides = reals(b)
    if sides.ndim not in (1, 2) or len(sides) != len(a):
        raise ValueError(f"a matrix of shape {a.shape} cannot be solved for shape {sides.shape}")
    return sides


@traces(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    sides = _sides(matrix(a), b)
    upper, reduced, _ = _eliminate(matrix(a), sides.reshape(len(sides), -1))
    return array(_substitute(upper, reduced, lower=False).reshape(sides.shape), REAL)


@traces("scipy.solve")
def _scipy_solve(a: Any, b: Any, *, assume_a: str = "gen", lower: bool = False) -> Any:
    if assume_a not in ("gen", "general", "sym", "symmetric", "pos", "positive definite"):
        raise Refusal(f"solve cannot be compiled with assume_a={assume_a!r}", "Leave it out.")
    if assume_a.startswith("pos"):
        return _cholesky_solve((_scipy_cholesky(a, lower), lower), b)
    return _solve(a if assume_a.startswith("gen") else array(symmetric(matrix(a), lower), REAL), b)


@traces(np.linalg.inv, "scipy.inv")
def _inverse(a: Any) -> Any:
    return _solve(a, np.eye(len(matrix(a))))


@traces(np.linalg.det, "scipy.det")
def _determinant(a: Any) -> Any:
    values = matrix(a)
    upper, _, parity = _eliminate(values, values[:, :0])
    return scalar(math.prod(np.diagonal(upper), start=parity))


@traces(np.linalg.slogdet)
def _log_determinant(a: Any) -> Any:
    values = matrix(a)
    upper, _, parity = _eliminate(values, values[:, :0])
    logarithm = sum((apply("log", abs(pivot)) for pivot in np.diagonal(upper)), ZERO)
    return SlogdetResult(scalar(math.prod(map(sign, np.diagonal(upper)), start=parity)), scalar(logarithm))


def symmetric(values: Nodes, lower: bool) -> Nodes:
    """From one triangle, as LAPACK reads it."""
    return np.where(np.tri(len(values), dtype=bool) == fixed(lower), values, values.T)


@traces(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Any:
    values = symmetric(matrix(a), not fixed(upper))
    root, failed = np.full(values.shape, ZERO), []
    for j in range(len(values)):
        column = values[j:, j] - sum((root[j:, k] * root[j, k] for k in range(j)), ZERO)
        failed.append(graph.at_most(column[0], ZERO))
        root[j, j] = apply("sqrt", column[0])
        root[j + 1 :, j] = column[1:] * (ONE / root[j, j])
    _raise_if_any(failed, "Matrix is not positive definite")
    return array(root.T.copy() if fixed(upper) else root, REAL)


@traces("scipy.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False) -> Any:
    return _cholesky(a, upper=not fixed(lower))


@traces("scipy.cho_factor")
def _cholesky_factor(a: Any, lower: bool = False) -> Any:
    written = np.tri(len(matrix(a)), dtype=bool)
    return array(np.where(written if lower else written.T, reals(_scipy_cholesky(a, lower)), matrix(a)), REAL), lower


@traces("scipy.solve_triangular")
def _solve_triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False) -> Any:
    values, flipped = matrix(a), fixed(trans) not in (0, "N")
    if fixed(unit_diagonal):
        np.fill_diagonal(values, ONE)
    return array(_substitute(values.T if flipped else values, _sides(values, b), bool(fixed(lower)) != flipped), REAL)


@traces("scipy.cho_solve")
def _cholesky_solve(c_and_lower: Any, b: Any) -> Any:
    root, lower = c_and_lower
    return _solve_triangular(root, _solve_triangular(root, b, int(not lower), lower), int(lower), lower)


def householder(values: Nodes, columns: int) -> tuple[Nodes, Nodes]:
    """This many columns of Q, and the whole of R."""
    upper, reflections = values.copy(), []

    def reflect(block: Nodes, direction: Nodes, scale: Node) -> None:
        block -= np.outer(direction, (direction @ block) * scale)

    for k in range(min(values.shape)):
        first, below = upper[k, k], upper[k + 1 :, k]
        squares = sum(below * below, ZERO)
        nothing = equal(squares, ZERO)
        size = -apply("copysign", apply("sqrt", first * first + squares), first)
        direction = np.array([ONE, *(below * select(nothing, ZERO, ONE / (first - size)))])
        reflections.append((direction, select(nothing, ZERO, (size - first) / size)))
        reflect(upper[k:, k + 1 :], *reflections[-1])
        upper[k, k], upper[k + 1 :, k] = select(nothing, first, size), ZERO
    basis = identity(len(values))[:, :columns]
    for k in reversed(range(len(reflections) if columns else 0)):
        reflect(basis[k:, k:], *reflections[k])
    return basis, upper


@traces(np.linalg.qr)
def _qr(a: Any, mode: str = "reduced") -> Any:
    values = matrix(a, square=False)
    if mode not in ("reduced", "complete", "r"):
        raise Refusal(f"qr cannot be compiled with mode {mode!r}", 'Use "reduced", "complete" or "r".')
    size = len(values) if mode == "complete" else min(values.shape)
    basis, upper = householder(values, 0 if mode == "r" else size)
    return array(upper[:size], REAL) if mode == "r" else QRResult(array(basis, REAL), array(upper[:size], REAL))


@traces("scipy.qr")
def _scipy_qr(a: Any, *, mode: str = "full") -> Any:
    factors = tuple(_qr(a, {"full": "complete", "r": "complete", "economic": "reduced"}.get(mode, mode)))
    return factors[1:] if mode == "r" else factors


@traces(np.linalg.norm, "scipy.norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    values, ord, axis = reals(x), fixed(ord), fixed(axis)
    np.linalg.norm(np.ones(values.shape), ord, axis)
    of_vectors = isinstance(axis, int) or values.ndim == 1
    if ord is None or ord == "fro" or (ord == 2 and of_vectors):
        return result(along(length, values, axis, keepdims), REAL)
    if not of_vectors:
        if ord == 2 and axis is None and not keepdims:
            return scalar(reals(TRACED[np.linalg.svd](x, False, False))[0])
        if ord not in (1, math.inf) or axis is not None or keepdims:
            raise Refusal(
                f"this matrix norm, of order {ord}, cannot be compiled", "Use np.linalg.svd, or leave ord out."
            )
        return scalar(functools.reduce(maximum, abs(values).sum(axis=0 if ord == 1 else 1)))

    def size(row: list[Node]) -> Node:
        if math.isinf(ord):
            return functools.reduce(maximum if ord > 0 else minimum, map(abs, row))
        return power(sum((power(abs(node), graph.constant(ord)) for node in row), ZERO), graph.constant(1 / ord))

    return result(along(size, values, axis, keepdims), REAL)
