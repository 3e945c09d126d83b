"""Small routines spelt out in vector instructions, so that their numbers stay in registers.

LLVM does not find that form for itself. Such a routine is plain Python, which runs once, while its caller is compiled:
its loops unroll, and each operation on `Lanes` becomes an instruction. It stands beside an ordinary kernel with the
same arithmetic, which serves ordinary arrays, uncompiled runs, and processors with no vectors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Final, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types import containers, misc

from flightsw.jit.decorators import with_plain_form
from flightsw.jit.portable import VECTOR_SWITCH, switch

PIECE: Final = 4
_LANE = ir.IntType(32)


def _operator(name: str, reflected: bool = False) -> Callable[["Lanes", Any], "Lanes"]:
    def operate(self: "Lanes", other: Any) -> "Lanes":
        pair = self._beside(other)
        return Lanes(self._builder, getattr(self._builder, name)(*(pair[::-1] if reflected else pair)))

    return operate


class Lanes:
    """One real number, or several side by side. One number meets several as in NumPy."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self.value = builder, value
        self._element = getattr(value.type, "element", value.type)

    __add__, __radd__ = _operator("fadd"), _operator("fadd", True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", True)

    def __neg__(self) -> Self:
        return type(self)(self._builder, self._builder.fneg(self.value))

    def __len__(self) -> int:
        return int(getattr(self.value.type, "count", 0))

    def __iter__(self) -> Iterator["Lanes"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, lanes: int | slice | list[int]) -> "Lanes":
        if isinstance(lanes, int):
            return Lanes(self._builder, self._builder.extract_element(self.value, _LANE(lanes)))
        return self._shuffled(self.value, range(len(self))[lanes] if isinstance(lanes, slice) else lanes)

    def _shuffled(self, second: Any, lanes: Sequence[int]) -> "Lanes":
        order = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return Lanes(self._builder, self._builder.shuffle_vector(self.value, second, order))

    def _beside(self, other: Any) -> list[Any]:
        pair = self, self.like(other)
        count = max(map(len, pair))
        return [(one if len(one) == count else self.like([one])[[0] * count]).value for one in pair]

    def like(self, numbers: Any) -> "Lanes":
        """A number, or a list of single ones, in this precision."""
        if not isinstance(numbers, list):
            return numbers if isinstance(numbers, Lanes) else Lanes(self._builder, self._element(float(numbers)))
        vector = ir.VectorType(self._element, len(numbers))(None)
        for lane, number in enumerate(numbers):
            vector = self._builder.insert_element(vector, self.like(number).value, _LANE(lane))
        return Lanes(self._builder, vector)

    def padded(self, count: int, number: float) -> "Lanes":
        filling = ir.Constant(self.value.type, [number] * len(self))
        return self._shuffled(filling, [min(lane, len(self)) for lane in range(count)])

    def only(self, count: int) -> "Lanes":
        """The first lanes, and then zeros."""
        return self._shuffled(self.value.type(None), [i if i < count else len(self) for i in range(len(self))])

    def if_at_most(self, limit: "Lanes") -> Any:
        """For a `with` block that only stores. NaN is at most nothing."""
        return self._builder.if_then(self._builder.fcmp_ordered("<=", self.value, limit.value), likely=True)

    def sqrt(self) -> "Lanes":
        name = f"llvm.sqrt.{f'v{len(self)}' * bool(len(self))}{self._element.intrinsic_name}"
        signature = ir.FunctionType(self.value.type, [self.value.type])
        function = cgutils.get_or_insert_function(self._builder.module, signature, name)
        return Lanes(self._builder, self._builder.call(function, [self.value]))

    def reciprocal(self) -> "Lanes":
        """Finite even for zero. A test for that would cost a branch."""
        pair = self._beside(np.finfo("f8" if isinstance(self._element, ir.DoubleType) else "f4").tiny)
        return 1.0 / Lanes(self._builder, self._builder.select(self._builder.fcmp_ordered(">", *pair), *pair))


class Memory:
    """An array, indexed by plain integers. A field's `shape` is known, and its rows come in pieces."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._context, self._builder, self._kind = context, builder, kind
        self._array = context.make_array(kind)(context, builder, value)
        self.shape: tuple[int, ...] = getattr(kind, "shape", ())
        self._alignment = kind.dtype.bitwidth // 8

    def _place(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if self.shape:
            return self._builder.gep(self._array.data, [cgutils.intp_t(int(np.ravel_multi_index(index, self.shape)))])
        indices = [cgutils.intp_t(i) for i in index]
        return cgutils.get_item_pointer(self._context, self._builder, self._kind, self._array, indices)

    def _pieces(self, i: int) -> Iterator[Any]:
        for j in range(0, self.shape[1], PIECE):
            place = self._place((i, j))
            kind = ir.VectorType(place.type.pointee, min(PIECE, self.shape[1] - j))
            yield self._builder.bitcast(place, kind.as_pointer())

    def __getitem__(self, index: Any) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._place(index)))

    def __setitem__(self, index: Any, number: Lanes) -> None:
        self._builder.store(number.value, self._place(index))

    def row(self, i: int) -> list[Lanes]:
        return [Lanes(self._builder, self._builder.load(piece, align=self._alignment)) for piece in self._pieces(i)]

    def set_row(self, i: int, pieces: Iterable[Lanes]) -> None:
        for piece, place in zip(pieces, self._pieces(i), strict=True):
            self._builder.store(piece.value, place, align=self._alignment)


def plain(kernel: Any) -> Callable[..., Any]:
    """A kernel of arithmetic alone, for use on `Lanes`."""
    return kernel.py_func  # type: ignore[no-any-return]


def _reals_in(kind: Any) -> set[Any]:
    if isinstance(kind, containers.BaseTuple):
        return set().union(*map(_reals_in, kind))
    return {kind.dtype if isinstance(kind, types.Array) else kind}


def _argument(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, containers.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return tuple(_argument(context, builder, *member) for member in members)
    return Memory(context, builder, kind, value) if isinstance(kind, types.Array) else Lanes(builder, value)


def spelt_out(results: int = 0, most_elements: int = 256) -> Callable[[Callable[..., Any]], Any]:
    """Kernels call the routine with arrays, numbers and tuples, and get whether it was done and then its `results`.

    It is done where the first argument is a field of at most `most_elements`, and all are of one precision.
    """

    def decorate(routine: Callable[..., Any]) -> Any:
        def typed(context: Any, *given: Any) -> Any:
            kinds = containers.StarArgTuple.from_types([misc.unliteral(kind) for kind in given])
            first, real = kinds[0], kinds[0].dtype
            fits = isinstance(first, types.NestedArray) and first.nitems <= most_elements
            fits = fits and _reals_in(kinds) == {real} and not numba.config.BOUNDSCHECK

            def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                done = switch(builder, VECTOR_SWITCH) if fits else cgutils.false_bit
                slots = [cgutils.alloca_once(builder, target.get_value_type(real), zfill=True) for _ in range(results)]
                with builder.if_then(done):
                    made = routine(*_argument(target, builder, kinds, arguments[0])) if fits else ()
                    for slot, number in zip(slots, made or (), strict=False):
                        builder.store(number.value, slot)
                return target.make_tuple(builder, signature.return_type, [done, *map(builder.load, slots)])

            return containers.BaseTuple.from_types([types.boolean, *[real] * results])(kinds), generate

        return with_plain_form(typed, lambda *given: (False, *[0.0] * results))

    return decorate
