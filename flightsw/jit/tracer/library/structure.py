"""Making, indexing and rearranging arrays. NumPy itself does each, on the numbers of the cells."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import BOOL, DTYPES, INT, REAL
from flightsw.jit.tracer.library.table import TRACED, traces
from flightsw.jit.tracer.memory import Unknown, memory
from flightsw.jit.tracer.refusal import FIXED_SHAPES, Refusal
from flightsw.jit.tracer.values import (
    Array,
    NotKnown,
    Scalar,
    array,
    as_array,
    converted,
    fixed,
    kind_of,
    like,
    lower,
    operand,
    resolve,
    result,
)


def _arranged(cells: Any, sources: list[Array]) -> Any:
    """A view if NumPy made one, and otherwise a copy."""
    if isinstance(cells, list | tuple):
        return memory().born(like(cells, (_arranged(part, sources) for part in cells)))
    for source in sources:
        if isinstance(cells, np.ndarray) and np.may_share_memory(cells, source.cells):
            return source if cells is source.cells else Array(cells, source.kind)
    kind = graph.widest(source.kind for source in sources)
    values = Array(np.asarray(cells), kind).read()
    return array(values, kind) if isinstance(cells, np.ndarray) else result(values, kind)


def rearrange(function: Callable[..., Any], data: int, nesting: int, *args: Any, **options: Any) -> Any:
    """The first `data` arguments are arrays, or lists of arrays to a depth of `nesting`."""
    sources: list[Array] = []

    def cells(value: Any, depth: int) -> Any:
        value = resolve(value)
        if depth and isinstance(value, list | tuple):
            return like(value, (cells(item, depth - 1) for item in value))
        sources.append(as_array(value))
        return sources[-1].cells

    dtype = options.pop("dtype", None)
    given = [cells(arg, nesting) for arg in args[:data]]
    made = function(*given, *map(fixed, args[data:]), **{name: fixed(value) for name, value in options.items()})
    return _arranged(made, sources) if dtype is None else copy(_arranged(made, sources), dtype)


def _block_diagonal(*blocks: Any) -> Any:
    blocks = tuple(map(np.atleast_2d, blocks))
    return np.block([[a if a is b else np.zeros((len(a), b.shape[1]), int) for b in blocks] for a in blocks])


@traces(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise Refusal(f"np.pad cannot be compiled with mode {mode!r}", "Use np.concatenate.")

    def padded(cells: Any, filler: Any) -> Any:
        return np.pad(cells, fixed(pad_width), mode, **{"constant_values": filler} if mode == "constant" else {})  # type: ignore[call-overload]

    return rearrange(padded, 2, 0, array, copy(constant_values, DTYPES[as_array(array).kind]))


_OF_ANY_NUMBER = (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid, _block_diagonal)
_OF_ONE = """reshape ravel transpose matrix_transpose swapaxes moveaxis squeeze expand_dims broadcast_to flip fliplr
    asfortranarray flipud rot90 roll tile repeat diag diagflat diagonal triu tril delete take resize split array_split
    hsplit vsplit real"""
for _function in (getattr(np, name) for name in _OF_ONE.split()):
    traces(_function, always=True)(functools.partial(rearrange, _function, 1, 0))
for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack):
    traces(_function, always=True)(functools.partial(rearrange, _function, 1, 1))
for _function in _OF_ANY_NUMBER:
    traces(_function, always=True)(functools.partial(rearrange, _function, 1000, 0))
traces(np.block)(functools.partial(rearrange, np.block, 1, 1000))
traces(np.append)(functools.partial(rearrange, np.append, 2, 0))


@traces(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Any:
    into = as_array(arr)
    return rearrange(lambda a, b: np.insert(a, fixed(obj), b, fixed(axis)), 2, 0, into, copy(values, DTYPES[into.kind]))


def stack_by(stacker: Any, items: Any) -> Any:
    """`np.r_[items]` or `np.c_[items]`."""
    items = [resolve(item) for item in (items if isinstance(items, tuple) else (items,))]
    directive = (items.pop(0),) if isinstance(items[0], str) else ()
    if directive in (("r",), ("c",)):
        raise Refusal("a matrix cannot be compiled", "Use np.concatenate or np.stack.")
    parts = (np.r_[item] if isinstance(item, slice) else item for item in items)
    return rearrange(lambda *cells: stacker[directive + cells], len(items), 0, *parts)


@traces(np.copy, always=True)
def copy(a: Any, dtype: Any = None, order: Any = "K") -> Array:
    values, kind = operand(a)
    return array(values.copy(order), kind if dtype is None else kind_of(dtype))


traces("scipy.block_diag")(lambda *blocks: rearrange(_block_diagonal, 1000, 0, *map(copy, blocks)))


@traces(np.asarray, np.asanyarray, always=True)
def _as_array(a: Any, dtype: Any = None, order: Any = "K") -> Any:
    a = resolve(a)
    made = a if isinstance(a, Array) and (dtype is None or kind_of(dtype) == a.kind) else copy(a, dtype)
    return rearrange(functools.partial(np.asarray, order=order), 1, 0, made)


@traces(np.ascontiguousarray, always=True)
def _as_contiguous(a: Any, dtype: Any = None) -> Any:
    return rearrange(np.ascontiguousarray, 1, 0, _as_array(a, dtype))


def _holds_none(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and any(map(_holds_none, resolve(value))))


@traces(np.array, always=True)
def _array(object: Any, dtype: Any = None, **options: Any) -> Any:
    if _holds_none(object):
        return Unknown("an array that holds None cannot be compiled", "Fill it with zeros or np.nan.")
    ndmin, copies = options.pop("ndmin", 0), options.pop("copy", True)
    made = (copy if copies else _as_array)(object, dtype, **options)
    return rearrange(functools.partial(np.array, copy=None, ndmin=ndmin), 1, 0, made)


@traces(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    values, kind = operand(fill_value)
    return array(np.broadcast_to(values, fixed(shape)).copy(), kind if dtype is None else kind_of(dtype))


@traces(np.full_like, always=True)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Array:
    model = as_array(a)
    values = np.empty_like(model.cells, object, shape=fixed(shape))
    values[...] = operand(fill_value)[0]
    return array(values, model.kind if dtype is None else kind_of(dtype))


traces(np.zeros_like, np.empty_like, always=True)(lambda a, *args, **options: _full_like(a, 0, *args, **options))
traces(np.ones_like)(lambda a, *args, **options: _full_like(a, 1, *args, **options))
traces(np.zeros, np.empty, always=True)(lambda shape, dtype=float, order="C": copy(_full(shape, 0, dtype), None, order))
traces(np.shape)(lambda a: as_array(a).cells.shape)
traces(np.ndim)(lambda a: as_array(a).cells.ndim)
traces(np.size)(lambda a, axis=None: np.size(as_array(a).cells, axis))
traces(np.isscalar)(lambda element: isinstance(element, Scalar))
for _kind in (BOOL, INT, REAL):
    traces(DTYPES[_kind])(functools.partial(lambda kind, x: result(converted(operand(x)[0], kind), kind), _kind))


def position(index: Any, length: int) -> Any:
    """An index that depends on the data splits the path, once for each place that it may name."""
    if not isinstance(index, Scalar) or index.node.kind != INT or index.node.choices:
        return operator.index(index) if isinstance(index, Scalar) else index
    known = memory()
    wrapped = graph.select(graph.less(index.node, graph.constant(0, INT)), index.node + length, index.node)
    for place in range(length):
        if known.decide(graph.equal(wrapped, graph.constant(place, INT))):
            return place
    return known.raise_if(graph.TRUE, IndexError("index out of range"))


def _masked(index: Any) -> bool:
    if not isinstance(index, Array) or index.kind != BOOL:
        return False
    return any(node.op != "const" for node in index.read().flat)


def _index(index: Any, shape: tuple[int, ...]) -> Any:
    parts = [resolve(part) for part in (index if isinstance(index, tuple) else (index,))]
    plain, lengths = [], []
    for part in parts:
        if _masked(part) or (isinstance(part, Scalar) and part.node.kind == BOOL):
            raise Refusal("indexing with a mask gives a shape that depends on the data", FIXED_SHAPES)
        lengths.append(0 if part is None or part is Ellipsis else part.cells.ndim if _is_mask(part) else 1)
    axis = 0
    for part, length in zip(parts, lengths, strict=True):
        axis += len(shape) - sum(lengths) if part is Ellipsis else length
        try:
            plain.append(lower(part))
        except NotKnown:
            values, _ = operand(part)
            places = [position(Scalar(node, False), shape[axis - 1]) for node in values.flat]
            plain.append(np.reshape(places, values.shape) if values.ndim else places[0])
    return tuple(plain)


def _is_mask(part: Any) -> bool:
    return isinstance(part, Array) and part.kind == BOOL


def get_item(source: Array, index: Any) -> Any:
    return _arranged(source.cells[_index(index, source.cells.shape)], [source])


def _write(target: Array, cells: Any, values: Any) -> None:
    if not target.cells.flags.writeable:
        raise ValueError("assignment destination is read-only")
    for cell, node in zip(np.ravel(cells).tolist(), converted(values, target.kind).flat, strict=True):
        memory().write(cell, node)


def set_item(target: Array, index: Any, value: Any) -> None:
    values, _ = operand(value)
    if _masked(index) and values.size == 1 and index.cells.shape == target.cells.shape[: index.cells.ndim]:
        mask = Array(index.cells.reshape(index.cells.shape + (1,) * (target.cells.ndim - index.cells.ndim)), BOOL)
        index, values = Ellipsis, TRACED[np.where](mask, copy(value, DTYPES[target.kind]), target).read()
    index = _index(index, target.cells.shape)
    # NumPy checks the shapes and broadcasts, on the places of the values.
    places = np.full(target.cells.shape, -1)
    try:
        places[index] = np.arange(values.size).reshape(values.shape)
    except (TypeError, ValueError):
        raise ValueError(f"shape {values.shape} does not fit into shape {np.shape(places[index])}") from None
    _write(target, target.cells[places >= 0], values.ravel()[places[places >= 0]])


def assign(target: Any, value: Any, where: Any = True) -> Any:
    """The result of an in-place operator, or of `out=`."""
    values, kind = operand(value if where is True else TRACED[np.where](where, value, target))
    if graph.widest((kind, target.kind)) != target.kind:
        raise Refusal(
            f"an array of {np.dtype(DTYPES[target.kind])} cannot take {np.dtype(DTYPES[kind])} in place",
            "Make it with floats, as in np.array([0.0, 0.0, 1.0]).",
        )
    if np.broadcast_shapes(values.shape, target.cells.shape) != target.cells.shape:
        raise ValueError(f"shape {values.shape} does not fit into shape {target.cells.shape}")
    _write(target, target.cells, np.broadcast_to(values, target.cells.shape))
    return target


@traces(np.copyto, always=True)
def _copy_to(dst: Any, src: Any, **only: Any) -> None:
    assign(dst, src, **only)


@traces(np.fill_diagonal, always=True)
def _fill_diagonal(a: Any, val: Any) -> None:
    values, _ = operand(val)
    places = np.full(a.cells.shape, -1)
    np.fill_diagonal(places, np.arange(values.size))
    _write(a, a.cells[places >= 0], values.ravel()[places[places >= 0]])
