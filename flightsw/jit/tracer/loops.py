"""The two operations that stay loops in the compiled code: a large matrix product, and a repeated step.

Both work on memory. A `put` node stores a number for them, and an `element` node is one of their results.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.graph import REAL, Node, Nodes

IN_MEMORY = ("load", "element", "put")
UNROLLED = "unrolled"
"""While this is a key of `graph.shared`, products are written out, so that they can be differentiated."""

# In multiplications: below the first a loop saves nothing, and above the second its rows are a loop too.
_SMALLEST_LOOP = 48
_LARGEST_BODY = 100
_FEWEST_LANES = 4


@dataclass(eq=False)
class Buffer:
    """Scratch memory for this many reals."""

    size: int


@dataclass(eq=False)
class Product:
    """`result = left @ right`, a few columns at a time. `left` is constants and numbers in memory.

    The numbers of each row of `right` are evenly spaced. If `rolled`, so are the rows and columns of `left`.
    """

    left: Nodes
    right: Nodes
    result: Buffer
    rolled: bool


@dataclass(eq=False)
class Repeat:
    """Make `stores` to `values`, as many times as the node's first argument says."""

    values: Buffer
    stores: dict[tuple[Any, int], Node]


def nodes(items: Any, shape: tuple[int, ...]) -> Nodes:
    return np.fromiter(items, object).reshape(shape)


def _stored(node: Node) -> Node:
    return node if node.op in IN_MEMORY else graph.shared.get(("put", node), node)


def _evenly_spaced(values: Nodes) -> bool:
    if any(node.op not in IN_MEMORY or node.detail[0] != values.flat[0].detail[0] for node in values.flat):
        return False
    at = np.reshape([node.detail[1] for node in values.flat], values.shape)
    return all(len(set(np.diff(at, axis=axis).flat)) <= 1 for axis in range(at.ndim))


def _put(values: Nodes, buffer: Buffer | None = None) -> Nodes:
    place = buffer or Buffer(values.size)
    puts = nodes((Node("put", REAL, (node,), (place, i)) for i, node in enumerate(values.flat)), values.shape)
    if buffer is None:
        graph.shared.update({("put", put.args[0]): put for put in puts.flat if put.args[0].op != "const"})
    return puts


def _elements(loop: Node, buffer: Buffer, shape: tuple[int, ...]) -> Nodes:
    return nodes((Node("element", REAL, (loop,), (buffer, i)) for i in range(buffer.size)), shape)


def _present(values: Nodes) -> Nodes:
    return np.array([not graph.is_zero(node) for node in values.flat], bool).reshape(values.shape)


def _looped(a: Nodes, b: Nodes) -> Nodes:
    left, right = (nodes(map(_stored, values.flat), values.shape) for values in (a, b))
    if not all(map(_evenly_spaced, right)):
        right = _put(b)
    terms = _present(a).sum()
    rolled = bool(terms > _LARGEST_BODY and terms > 0.6 * a.size)
    if rolled and not _evenly_spaced(left):
        left = _put(a)
    computed = np.reshape([node.op not in (*IN_MEMORY, "const") for node in left.flat], left.shape)
    if computed.any():
        left[computed] = _put(left[computed])
    result = Buffer(len(a) * b.shape[1])
    loop = Node("product", REAL, (*left.flat, *right.flat), Product(left, right, result, rolled))
    return _elements(loop, result, (len(a), b.shape[1]))


def product(a: Nodes, b: Nodes) -> Nodes:
    """Of two matrices of reals. Each sum runs in the same order, whether or not it is in a loop."""
    key = ("product", a.shape, *a.flat, *b.flat)
    if key in graph.shared and UNROLLED not in graph.shared:
        return np.array(graph.shared[key])
    in_a, in_b = _present(a), _present(b)
    inner = in_a.any(axis=0) & in_b.any(axis=1)
    rows, columns = in_a[:, inner].any(axis=1), in_b[inner].any(axis=0)
    left, right = a[np.ix_(rows, inner)], b[np.ix_(inner, columns)]
    needed = in_a.sum(axis=0) @ in_b.sum(axis=1)
    # A loop skips the zeros of one factor only.
    by_columns = in_a[:, inner].sum() * columns.sum() if columns.sum() >= _FEWEST_LANES else np.inf
    by_rows = in_b[inner].sum() * rows.sum() if rows.sum() >= _FEWEST_LANES else np.inf
    known = any(all(node.op == "const" for node in m.flat) and (_present(m).sum() <= max(m.shape)) for m in (a, b))
    known |= all(node.op == "const" for node in (*a.flat, *b.flat))
    result = np.full((len(a), b.shape[1]), graph.ZERO)
    if needed >= _SMALLEST_LOOP and min(by_columns, by_rows) <= 2 * needed and not (known or UNROLLED in graph.shared):
        result[np.ix_(rows, columns)] = _looped(left, right) if by_columns <= by_rows else _looped(right.T, left.T).T
        graph.shared[key] = result.copy()
        return result
    for i, j in np.argwhere(in_a @ in_b):
        for k in np.flatnonzero(in_a[i] & in_b[:, j]):
            result[i, j] += a[i, k] * b[k, j]
    return result


def repeat(count: Node, step: Callable[..., tuple[Nodes, ...]], *values: Nodes) -> list[Nodes]:
    """Apply `step` to the values `count` times. It may use no node but its arguments and constants."""
    buffer = Buffer(sum(value.size for value in values))

    def parts(flat: Nodes) -> list[Nodes]:
        pieces = np.split(flat, np.cumsum([value.size for value in values])[:-1])
        return [piece.reshape(value.shape) for piece, value in zip(pieces, values, strict=True)]

    first = _put(np.concatenate(values, axis=None), buffer)
    before = nodes((graph.load(buffer, i, REAL) for i in range(buffer.size)), (buffer.size,))
    after = np.concatenate(step(*parts(before.copy())), axis=None)
    stores = {old.detail: new for old, new in zip(before, after, strict=True)}
    loop = Node("repeat", REAL, (count, *first), Repeat(buffer, stores))
    return parts(_elements(loop, buffer, (buffer.size,)))
