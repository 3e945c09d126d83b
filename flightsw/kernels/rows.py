"""Operations on whole rows of matrices, which become vector instructions on a record's fields.

The loops below define the results, to the last bit, and serve for ordinary arrays. LLVM will not
vectorise them reliably at these sizes, so for fields the same arithmetic is spelt out in vectors,
and again in single numbers for an export to a processor that has none.
A row is as long as the narrower of the two matrices.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit import compiled_as, primitive
from flightsw.jit.portable import VECTOR_SWITCH, switch
from flightsw.records import Array

_LANES = 4
_LANE = ir.IntType(32)


def scale_row(target: Array, i: int, source: Array, k: int, factor: float) -> None:
    """target[i] = factor source[k]."""
    for j in range(min(target.shape[1], source.shape[1])):
        target[i, j] = target.dtype.type(factor) * source[k, j]


def add_scaled_row(target: Array, i: int, source: Array, k: int, factor: float) -> None:
    """target[i] += factor source[k]."""
    for j in range(min(target.shape[1], source.shape[1])):
        target[i, j] += target.dtype.type(factor) * source[k, j]


def row_product(a: Array, i: int, b: Array, k: int) -> Any:
    """a[i] . b[k], summed in four lanes. Adding -0.0 changes no number, so an empty lane costs nothing."""
    s0 = s1 = s2 = s3 = a.dtype.type(-0.0)
    for j in range(min(a.shape[1], b.shape[1])):
        s0, s1, s2, s3 = s1, s2, s3, s0 + a[i, j] * b[k, j]
    # The lanes have rotated, but each still faces the one that it is paired with.
    return (s0 + s2) + (s1 + s3)


class Row:
    """The first `width` elements of a field's row, as vectors of up to four lanes each or as single numbers."""

    def __init__(self, context: Any, builder: Any, kind: Any, matrix: Any, index: Any, width: int) -> None:
        self._builder, self._alignment = builder, kind.dtype.bitwidth // 8
        self.element = context.get_value_type(kind.dtype)
        data = context.make_array(kind)(context, builder, matrix).data
        start = builder.gep(data, [builder.mul(index, cgutils.intp_t(kind.shape[1]))])
        self.places = [builder.gep(start, [cgutils.intp_t(j)]) for j in range(width)]
        self._kinds = [ir.VectorType(self.element, min(_LANES, width - j)) for j in range(0, width, _LANES)]
        starts = zip(self.places[::_LANES], self._kinds, strict=True)
        self._pieces = [builder.bitcast(place, piece.as_pointer()) for place, piece in starts]

    def load(self) -> list[Any]:
        return [self._builder.load(piece, align=self._alignment) for piece in self._pieces]

    def store(self, vectors: Iterable[Any]) -> None:
        for vector, piece in zip(vectors, self._pieces, strict=True):
            self._builder.store(vector, piece, align=self._alignment)

    def scaled(self, factor: Any, vectors: Sequence[Any]) -> list[Any]:
        one = self._builder.insert_element(ir.VectorType(self.element, 1)(None), factor, _LANE(0))
        return [self._builder.fmul(self._shuffle(one, one, [0] * vector.type.count), vector) for vector in vectors]

    def product(self, first: Sequence[Any], second: Sequence[Any]) -> Any:
        builder, sums = self._builder, ir.Constant(ir.VectorType(self.element, _LANES), [-0.0] * _LANES)
        for products in map(builder.fmul, first, second):
            # Padding a short piece would take three instructions, where a blend afterwards takes one.
            count = products.type.count
            widened = self._shuffle(products, products.type(ir.Undefined), [min(n, count) for n in range(_LANES)])
            lanes = [n if n < count else _LANES + n for n in range(_LANES)]
            sums = self._shuffle(builder.fadd(sums, widened), sums, lanes)
        halves = builder.fadd(self._shuffle(sums, sums, [0, 1]), self._shuffle(sums, sums, [2, 3]))
        return builder.fadd(*(builder.extract_element(halves, _LANE(n)) for n in range(2)))

    def _shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self._builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes))


def _two_rows(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Row]:
    width = min(signature.args[0].shape[1], signature.args[2].shape[1])
    return [Row(context, builder, signature.args[at], arguments[at], arguments[at + 1], width) for at in (0, 2)]


def _scaling(target: Any, source: Any, accumulate: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to, origin = _two_rows(context, builder, signature, arguments)
        with builder.if_else(switch(builder, VECTOR_SWITCH)) as (in_vectors, in_numbers):
            with in_vectors:
                scaled = to.scaled(arguments[4], origin.load())
                to.store(map(builder.fadd, to.load(), scaled) if accumulate else scaled)
            with in_numbers:
                for place, taken in zip(to.places, origin.places, strict=True):
                    value = builder.fmul(arguments[4], builder.load(taken))
                    builder.store(builder.fadd(builder.load(place), value) if accumulate else value, place)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp, target.dtype), generate


@primitive
def _scale(context: Any, target: Any, i: Any, source: Any, k: Any, factor: Any) -> Any:
    return _scaling(target, source, accumulate=False)


@primitive
def _add_scaled(context: Any, target: Any, i: Any, source: Any, k: Any, factor: Any) -> Any:
    return _scaling(target, source, accumulate=True)


def _product_of_numbers(builder: Any, first: Row, second: Row) -> Any:
    sums = [first.element(-0.0)] * _LANES
    for j, places in enumerate(zip(first.places, second.places, strict=True)):
        sums[j % _LANES] = builder.fadd(sums[j % _LANES], builder.fmul(*map(builder.load, places)))
    return builder.fadd(builder.fadd(sums[0], sums[2]), builder.fadd(sums[1], sums[3]))


@primitive
def _product(context: Any, a: Any, i: Any, b: Any, k: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = _two_rows(target, builder, signature, arguments)
        in_vectors = first.product(first.load(), second.load())
        # The unused one is dropped.
        return builder.select(switch(builder, VECTOR_SWITCH), in_vectors, _product_of_numbers(builder, first, second))

    return a.dtype(a, types.intp, b, types.intp), generate


def are_like_fields(a: Any, b: Any) -> bool:
    fields = isinstance(a, types.NestedArray) and isinstance(b, types.NestedArray)
    return bool(fields and a.dtype == b.dtype and not numba.config.BOUNDSCHECK)


@compiled_as(scale_row)
def _compiled_scale(target: Any, i: Any, source: Any, k: Any, factor: Any) -> Callable[..., Any]:
    if are_like_fields(target, source):
        return lambda target, i, source, k, factor: _scale(target, i, source, k, factor)
    return scale_row


@compiled_as(add_scaled_row)
def _compiled_add_scaled(target: Any, i: Any, source: Any, k: Any, factor: Any) -> Callable[..., Any]:
    if are_like_fields(target, source):
        return lambda target, i, source, k, factor: _add_scaled(target, i, source, k, factor)
    return add_scaled_row


@compiled_as(row_product)
def _compiled_product(a: Any, i: Any, b: Any, k: Any) -> Callable[..., Any]:
    return (lambda a, i, b, k: _product(a, i, b, k)) if are_like_fields(a, b) else row_product
