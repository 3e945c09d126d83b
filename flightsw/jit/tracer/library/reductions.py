"""Sums, extremes, sorting and the like, along axes."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, INT, REAL, Node, Nodes, constant, less, select
from flightsw.jit.tracer.library.elementwise import is_close, is_nan, maximum, minimum, universal
from flightsw.jit.tracer.library.table import TRACED, traces
from flightsw.jit.tracer.loops import nodes
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import as_array, converted, fixed, node_in, operand, reals, result, scalar


def along(function: Callable[[list[Node]], Node], values: Nodes, axis: Any = None, keepdims: bool = False) -> Nodes:
    axes = np.lib.array_utils.normalize_axis_tuple(range(values.ndim) if axis is None else fixed(axis), values.ndim)
    moved = np.moveaxis(values, axes, range(values.ndim - len(axes), values.ndim))
    shape = moved.shape[: values.ndim - len(axes)]
    reduced = nodes((function(list(moved[(*at, ...)].flat)) for at in np.ndindex(shape)), shape)
    return np.expand_dims(reduced, axes) if fixed(keepdims) else reduced


def _reduction(combine: Callable[[Node, Node], Node], empty: Any, least: str, most: str = REAL) -> Callable[..., Any]:
    def reduce(a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True) -> Any:
        if where is not True:
            if empty is None:
                raise Refusal("max and min cannot be compiled with `where`", "Use np.where first.")
            a = TRACED[np.where](where, a, empty)
        values, kind = operand(a)
        kind = BOOL if most == BOOL else graph.widest((kind, least))
        start = empty if initial is None else initial
        first = [] if start is None else [graph.convert(node_in(start), kind)]
        fold = along(lambda row: functools.reduce(combine, first + row), converted(values, kind), axis, keepdims)
        return result(fold, kind)

    return reduce


total = traces(np.sum)(_reduction(graph.add, 0, INT))
every = traces(np.all)(_reduction(operator.and_, True, BOOL, BOOL))
traces(np.any)(_reduction(operator.or_, False, BOOL, BOOL))
traces(np.prod)(_reduction(graph.multiply, 1, INT))
_largest = traces(np.max, np.amax)(_reduction(maximum, None, BOOL))
_smallest = traces(np.min, np.amin)(_reduction(minimum, None, BOOL))
traces(np.ptp)(lambda a, axis=None: universal(np.subtract, _largest(a, axis), _smallest(a, axis)))
traces(np.count_nonzero)(lambda a, axis=None: total(universal(np.not_equal, a, 0), axis))
traces(np.allclose)(lambda *args, **options: scalar(operand(every(is_close(*args, **options)))[0][()], True))


@traces(np.array_equal)
def _array_equal(a1: Any, a2: Any) -> Any:
    alike = as_array(a1).cells.shape == as_array(a2).cells.shape
    return alike and scalar(operand(every(universal(np.equal, a1, a2)))[0][()], True)


def _mean_of(row: list[Node]) -> Node:
    return graph.divide(sum(row, graph.ZERO), constant(len(row)))


@traces(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return result(along(_mean_of, reals(a), axis, keepdims), REAL)


@traces(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    values, shares = reals(a), reals(weights)
    if shares.shape != values.shape:
        if axis is None or shares.shape != (values.shape[axis],):
            raise ValueError(f"weights of shape {shares.shape} do not fit shape {values.shape} along axis {axis}")
        shares = np.moveaxis(shares.reshape((1,) * (values.ndim - 1) + (-1,)), -1, axis)
    return result((values * shares).sum(axis) / shares.sum(axis), REAL)


@traces(np.var)
def _variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    def spread(row: list[Node]) -> Node:
        mean = _mean_of(row)
        return graph.divide(sum(((x - mean) * (x - mean) for x in row), graph.ZERO), constant(len(row) - ddof))

    return result(along(spread, reals(a), axis, keepdims), REAL)


traces(np.std)(lambda *args, **options: universal(np.sqrt, _variance(*args, **options)))


def _extreme(beats: Callable[[Node, Node], Node], a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    def place(row: list[Node]) -> Node:
        best, at = row[0], constant(0, INT)
        for index, node in enumerate(row[1:], 1):
            better = (beats(node, best) | is_nan(node)) & ~is_nan(best)
            best, at = select(better, node, best), select(better, constant(index, INT), at)
        return at

    return result(along(place, operand(a)[0], axis, keepdims), INT)


traces(np.argmin)(functools.partial(_extreme, less))
traces(np.argmax)(functools.partial(_extreme, lambda a, b: less(b, a)))


def order_by(keys: Nodes, *others: Nodes) -> None:
    """Sort `keys` along their last axis, in place and stably with NaN last, and move the others' columns alike."""
    for last in range(keys.shape[-1] - 1, 0, -1):
        for at in np.ndindex((*keys.shape[:-1], last)):
            after = (*at[:-1], at[-1] + 1)
            swap = less(keys[after], keys[at]) | (is_nan(keys[at]) & ~is_nan(keys[after]))
            for moved in (keys, *others):
                for lead in np.ndindex(moved.shape[: moved.ndim - keys.ndim]):
                    x, y = moved[lead + at], moved[lead + after]
                    moved[lead + at], moved[lead + after] = select(swap, y, x), select(swap, x, y)


def _sorted(places: bool, a: Any, axis: Any = -1, kind: Any = None) -> Any:
    values, kind = operand(a)
    values, axis = (values.ravel(), 0) if axis is None else (values, fixed(axis))
    keys = np.moveaxis(values, axis, -1)
    order = nodes((constant(at[-1], INT) for at in np.ndindex(keys.shape)), keys.shape)
    order_by(keys, order)
    return result(np.moveaxis(order, -1, axis), INT) if places else result(values, kind)


traces(np.sort)(functools.partial(_sorted, False))
traces(np.argsort)(functools.partial(_sorted, True))


@traces(np.median)
def _median(a: Any, axis: Any = None) -> Any:
    def middle(row: list[Node]) -> Node:
        keys = nodes(row, (len(row),))
        order_by(keys)
        return select(is_nan(keys[-1]), keys[-1], _mean_of(list(keys[(len(row) - 1) // 2 : len(row) // 2 + 1])))

    return result(along(middle, reals(a), axis), REAL)
