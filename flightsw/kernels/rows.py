"""Operations on whole rows of matrices, which become vector instructions on a record's fields.

The loops below define the results, to the last bit, and serve for ordinary arrays. LLVM will not
vectorise them reliably at these sizes, so for fields the same arithmetic is spelt out in vectors,
and again in single numbers for an export to a processor that has none.
A row is as long as the narrower of the two matrices.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit import compiled_as, primitive
from flightsw.jit.portable import has_vectors
from flightsw.records import Array

_LANES = 4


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


class _Rows:
    """Two rows, as vectors of up to four lanes each or as single numbers."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.element = context.get_value_type(signature.args[0].dtype)
        self.alignment = signature.args[0].dtype.bitwidth // 8
        self.width = min(signature.args[0].shape[1], signature.args[2].shape[1])
        self._starts = []
        for at in (0, 2):
            kind = signature.args[at]
            data = context.make_array(kind)(context, builder, arguments[at]).data
            self._starts.append(builder.gep(data, [builder.mul(arguments[at + 1], cgutils.intp_t(kind.shape[1]))]))

    def numbers(self, step: int = 1) -> list[list[Any]]:
        """The address of each element in each row."""
        return [
            [self.builder.gep(row, [cgutils.intp_t(j)]) for row in self._starts] for j in range(0, self.width, step)
        ]

    def pieces(self) -> list[tuple[Any, Any, Any]]:
        """The vector type of each piece, and its address in each row."""
        found = []
        for index, places in enumerate(self.numbers(_LANES)):
            kind = ir.VectorType(self.element, min(_LANES, self.width - index * _LANES))
            first, second = (self.builder.bitcast(place, kind.as_pointer()) for place in places)
            found.append((kind, first, second))
        return found

    def load(self, address: Any) -> Any:
        return self.builder.load(address, align=self.alignment)

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _scaling(target: Any, source: Any, accumulate: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(context, builder, signature, arguments)

        def scale(factor: Any, to: Any, origin: Any) -> None:
            value = builder.fmul(factor, rows.load(origin))
            builder.store(builder.fadd(rows.load(to), value) if accumulate else value, to, align=rows.alignment)

        with builder.if_else(has_vectors(builder)) as (in_vectors, in_numbers):
            with in_vectors:
                one = builder.insert_element(ir.VectorType(rows.element, 1)(None), arguments[4], ir.IntType(32)(0))
                for kind, to, origin in rows.pieces():
                    scale(rows.shuffle(one, one, [0] * kind.count), to, origin)
            with in_numbers:
                for to, origin in rows.numbers():
                    scale(arguments[4], to, origin)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp, target.dtype), generate


@primitive
def _scale(context: Any, target: Any, i: Any, source: Any, k: Any, factor: Any) -> Any:
    return _scaling(target, source, accumulate=False)


@primitive
def _add_scaled(context: Any, target: Any, i: Any, source: Any, k: Any, factor: Any) -> Any:
    return _scaling(target, source, accumulate=True)


def _product_of_vectors(rows: _Rows, builder: Any) -> Any:
    sums = ir.Constant(ir.VectorType(rows.element, _LANES), [-0.0] * _LANES)
    for kind, first, second in rows.pieces():
        products, empty = builder.fmul(rows.load(first), rows.load(second)), ir.Constant(kind, [-0.0] * kind.count)
        sums = builder.fadd(sums, rows.shuffle(products, empty, [min(n, kind.count) for n in range(_LANES)]))
    halves = builder.fadd(rows.shuffle(sums, sums, [0, 1]), rows.shuffle(sums, sums, [2, 3]))
    return builder.fadd(*(builder.extract_element(halves, ir.IntType(32)(n)) for n in range(2)))


def _product_of_numbers(rows: _Rows, builder: Any) -> Any:
    sums = [rows.element(-0.0)] * _LANES
    for j, places in enumerate(rows.numbers()):
        sums[j % _LANES] = builder.fadd(sums[j % _LANES], builder.fmul(*map(rows.load, places)))
    return builder.fadd(builder.fadd(sums[0], sums[2]), builder.fadd(sums[1], sums[3]))


@primitive
def _product(context: Any, a: Any, i: Any, b: Any, k: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(target, builder, signature, arguments)
        # The unused one is dropped.
        return builder.select(
            has_vectors(builder), _product_of_vectors(rows, builder), _product_of_numbers(rows, builder)
        )

    return a.dtype(a, types.intp, b, types.intp), generate


def _are_like_fields(a: Any, b: Any) -> bool:
    fields = isinstance(a, types.NestedArray) and isinstance(b, types.NestedArray)
    return bool(fields and a.dtype == b.dtype and not numba.config.BOUNDSCHECK)


@compiled_as(scale_row)
def _compiled_scale(target: Any, i: Any, source: Any, k: Any, factor: Any) -> Callable[..., Any]:
    if _are_like_fields(target, source):
        return lambda target, i, source, k, factor: _scale(target, i, source, k, factor)
    return scale_row


@compiled_as(add_scaled_row)
def _compiled_add_scaled(target: Any, i: Any, source: Any, k: Any, factor: Any) -> Callable[..., Any]:
    if _are_like_fields(target, source):
        return lambda target, i, source, k, factor: _add_scaled(target, i, source, k, factor)
    return add_scaled_row


@compiled_as(row_product)
def _compiled_product(a: Any, i: Any, b: Any, k: Any) -> Callable[..., Any]:
    return (lambda a, i, b, k: _product(a, i, b, k)) if _are_like_fields(a, b) else row_product
