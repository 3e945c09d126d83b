"""Products. Those that only add and multiply are NumPy's own code, run on arrays of nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, INT, REAL, Nodes
from flightsw.jit.tracer.library.structure import rearrange
from flightsw.jit.tracer.library.table import traces
from flightsw.jit.tracer.loops import product
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.values import converted, each, fixed, operand, result


def _common(arrays: Any, least: str = BOOL) -> tuple[list[Nodes], str]:
    operands = [operand(value) for value in arrays]
    kind = graph.widest((least, *(kind for _, kind in operands)))
    return [converted(values, kind) for values, _ in operands], kind


def _made(values: Any, kind: str) -> Any:
    """An empty sum comes back as Python's 0."""
    whole = np.asarray(values, object)
    return result(each(lambda x: x if isinstance(x, graph.Node) else graph.constant(x, kind), whole), kind)


def _on_nodes(function: Callable[..., Any], data: int, least: str, *args: Any, **options: Any) -> Any:
    if "dtype" in options:
        raise Refusal(f"{function.__name__} cannot be compiled with this dtype", "Convert the result with astype.")
    values, kind = _common(args[:data], least)
    return _made(function(*values, *map(fixed, args[data:]), **{k: fixed(v) for k, v in options.items()}), kind)


_function: Any
for _function in (np.outer, np.inner, np.kron, np.tensordot, np.cross, np.linalg.cross, np.linalg.outer, np.polyval):
    traces(_function)(functools.partial(_on_nodes, _function, 2, BOOL))
for _function in (np.trace, np.cumsum, np.cumprod):
    traces(_function)(functools.partial(_on_nodes, _function, 1, INT))


@traces(np.diff)
def _difference(a: Any, n: int = 1, axis: int = -1) -> Any:
    values, kind = operand(a)
    if kind == BOOL:
        raise Refusal("np.diff of booleans cannot be compiled", "Compare the slices: a[1:] != a[:-1].")
    return _made(np.diff(values, fixed(n), fixed(axis)), kind)


def _multiply(function: Callable[..., Any], a: Any, b: Any) -> Any:
    (x, y), kind = _common((a, b))
    try:
        function(np.zeros(x.shape), np.zeros(y.shape))
    except ValueError:
        raise ValueError(f"shapes {x.shape} and {y.shape} cannot be multiplied") from None
    return _made(product(x, y) if x.ndim == y.ndim == 2 and kind == REAL else function(x, y), kind)


matmul = traces(np.matmul, np.linalg.matmul)(functools.partial(_multiply, np.matmul))
_dot = traces(np.dot)(functools.partial(_multiply, np.dot))
traces(np.vdot)(lambda a, b: _dot(rearrange(np.ravel, 1, 0, a), rearrange(np.ravel, 1, 0, b)))
traces(np.linalg.multi_dot)(lambda arrays: functools.reduce(_dot, arrays))


@traces(np.einsum, always=True)
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise Refusal("np.einsum needs its subscripts as a string", 'Write them as in "ij,jk->ik".')
    values, kind = _common(operands)
    made = np.einsum(subscripts, *values)
    if len(values) == 1 and isinstance(made, np.ndarray) and np.may_share_memory(made, values[0]):
        return rearrange(functools.partial(np.einsum, subscripts), 1, 0, *operands)
    return _made(made, kind)
