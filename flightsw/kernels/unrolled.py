"""A small triangularisation spelt out in vectors, so that its rows stay in registers.

The arithmetic is that of `square_root.triangularise`, to the last bit.
"""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils, types

from flightsw.jit import compiled_as, primitive
from flightsw.jit.portable import has_vectors
from flightsw.kernels.rows import Row, are_like_fields
from flightsw.records import Array

# More than this would no longer fit in the registers.
_MOST_ELEMENTS = 72


def triangularise_unrolled(root: Array, wide: Array) -> bool:
    """Whether it was done. It is not for ordinary arrays, large ones, or a processor with no vectors."""
    return False


def _gram_schmidt(builder: Any, root: list[Row], wide: list[Row]) -> None:
    # Read number by number, the rows come straight from the caller's registers, however it stored them.
    rows = [row.gathered([builder.load(place) for place in row.places]) for row in wide]
    zero = wide[0].element(0.0)
    lower = [[zero] * len(root) for _ in root]
    square_root = builder.module.declare_intrinsic("llvm.sqrt", [zero.type])
    for k, pivot in enumerate(rows):
        square = wide[k].product(pivot, pivot)
        share = builder.select(builder.fcmp_ordered(">", square, zero), builder.fdiv(zero.type(1.0), square), zero)
        lower[k][k] = builder.call(square_root, [square])
        for i in range(k + 1, len(rows)):
            along = builder.fmul(wide[i].product(rows[i], pivot), share)
            lower[i][k] = builder.fmul(along, lower[k][k])
            rows[i][:] = map(builder.fadd, rows[i], wide[i].scaled(builder.fneg(along), pivot))
    for row, numbers in zip(root, lower, strict=True):
        row.store(row.gathered(numbers))


@primitive
def _triangularise(context: Any, root: Any, wide: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wanted = has_vectors(builder)
        with builder.if_then(wanted):
            matrices = (
                [Row(target, builder, kind, matrix, cgutils.intp_t(i), kind.shape[1]) for i in range(kind.shape[0])]
                for kind, matrix in zip(signature.args, arguments, strict=True)
            )
            _gram_schmidt(builder, *matrices)
        return wanted

    return types.boolean(root, wide), generate


@compiled_as(triangularise_unrolled)
def _compiled_triangularise(root: Any, wide: Any) -> Callable[..., Any]:
    if are_like_fields(root, wide) and wide.nitems <= _MOST_ELEMENTS:
        return lambda root, wide: _triangularise(root, wide)
    return triangularise_unrolled
