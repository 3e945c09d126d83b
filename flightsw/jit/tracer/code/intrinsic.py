"""A traced function as an operation of Numba's, with its working memory on the stack."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types import containers, misc
from numba.np.numpy_support import as_dtype, from_dtype

from flightsw.jit.tracer import graph
from flightsw.jit.tracer.code.emit import Address, Module
from flightsw.jit.tracer.graph import BOOL, INT, REAL
from flightsw.jit.tracer.memory import tracing
from flightsw.jit.tracer.refusal import Refusal
from flightsw.jit.tracer.tracing import changes, loaded, run
from flightsw.jit.tracer.values import Either, operand, scalar

_SLOT = 8


def _layout_of(function: Any, kind: Any) -> Any:
    if isinstance(kind, types.NestedArray) and not isinstance(kind.dtype, types.Record):
        return np.dtype((as_dtype(kind.dtype), kind.shape))
    if isinstance(kind, containers.UniTuple):
        item = _layout_of(function, kind.dtype)
        return np.dtype((item.base, (kind.count, *item.shape)))
    if isinstance(kind, types.Number | types.Boolean):
        return as_dtype(kind)
    what = "a record" if isinstance(kind, types.Record) else "a slice or row" if isinstance(kind, types.Array) else kind
    raise Refusal(f"{function.__name__} is given {what}", "Pass numbers, tuples of one type, and whole array fields.")


def _tree(value: Any) -> Any:
    """Nested tuples of nodes."""
    if isinstance(value, Either):
        raise Refusal("what this returns has a form that depends on the data", "Return the same shapes on every path.")
    if isinstance(value, tuple | list):
        return tuple(map(_tree, value))
    return None if value is None else _nested(operand(value)[0][()])


def _nested(values: Any) -> Any:
    return tuple(map(_nested, values)) if isinstance(values, np.ndarray) else values


def _leaves(tree: Any) -> Iterator[graph.Node]:
    if isinstance(tree, tuple):
        for part in tree:
            yield from _leaves(part)
    elif tree is not None:
        yield tree


def _trace(function: Any, layouts: list[Any]) -> tuple[dict[Any, graph.Node], Any]:
    with tracing():
        arrays = [loaded(number, layout) for number, layout in enumerate(layouts)]
        made, failure = run(function, *(a if a.cells.ndim else scalar(a.read()[()], False) for a in arrays))
        tree = _tree(made)
        stores = {(number, i): node for number, a in enumerate(arrays) for i, node in enumerate(a.read().flat)}
        return changes(stores) | {(("result", at), 0): node for at, node in enumerate([failure, *_leaves(tree)])}, tree


def typed_call(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """The signature and the code generator. Where the function would raise, or its arrays overlap, the step does."""
    kinds = tuple(map(misc.unliteral, kinds))
    try:
        layouts = [_layout_of(function, kind) for kind in kinds]
        stores, tree = _trace(function, layouts)
    except Refusal as refusal:
        refusal.places.append((function.__code__.co_filename, function.__code__.co_firstlineno))
        raise
    real = np.result_type(*(layout.base for layout in layouts if layout.base.kind == "f"), "f2")
    dtypes = {BOOL: np.dtype(bool), INT: np.dtype("i8"), REAL: np.dtype("f8") if real.itemsize == 2 else real}
    results = [node for (place, _), node in stores.items() if isinstance(place, tuple)]
    places: dict[Any, Address] = {at: Address(f"%a{at}", 0, layout.base) for at, layout in enumerate(layouts)}
    places |= {("result", at): Address("%work", _SLOT * at, dtypes[node.kind]) for at, node in enumerate(results)}
    pointers = ["%work", *(f"%a{at}" for at in range(len(kinds)))]
    module = Module(dtypes[REAL], pointers, places, Address("%work", _SLOT * len(results), None))
    call = module.function(stores)
    name = "numpy." + hashlib.sha256(module.text(call).encode()).hexdigest()[:16]
    entry = f"define weak_odr void @{name}({', '.join(f'ptr {p}' for p in pointers)}) {{\n{call}\n  ret void\n}}"
    # This attribute keeps out the SLP vectoriser, which takes minutes over such code.
    text = module.text(entry).replace(" noinline {", " noinline noimplicitfloat {")
    written = {place for place, _ in stores}

    def type_of(part: Any) -> Any:
        if isinstance(part, tuple):
            return containers.BaseTuple.from_types([type_of(item) for item in part])
        return types.none if part is None else from_dtype(dtypes[part.kind])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parsed = llvm.parse_assembly(text)
        parsed.triple, parsed.data_layout = builder.module.triple, str(builder.module.data_layout)
        context.active_code_library.add_llvm_module(parsed)
        work = cgutils.alloca_once(builder, ir.IntType(64), len(results) + math.ceil(module.scratch_bytes / _SLOT))
        given = []
        for kind, value in zip(kinds, cgutils.unpack_tuple(builder, arguments[0], len(kinds)), strict=True):
            if isinstance(kind, types.NestedArray):
                given.append(context.make_array(kind)(context, builder, value).data)
            else:
                given.append(cgutils.alloca_once_value(builder, context.get_value_as_data(builder, kind, value)))
        given = [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in (work, *given)]
        callee = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(given)), name
        )
        builder.call(callee, given)
        slots = (builder.gep(work, [cgutils.int32_t(at)]) for at in range(len(results)))

        def fetch(part: Any) -> Any:
            kind = type_of(part)
            if isinstance(part, tuple):
                return context.make_tuple(builder, kind, [fetch(item) for item in part])
            if part is None:
                return context.get_dummy_value()
            return context.unpack_value(
                builder, kind, builder.bitcast(next(slots), context.get_data_type(kind).as_pointer())
            )

        failed = fetch(results[0])
        for one in written & set(range(len(kinds))):
            for other in set(range(len(kinds))) - {one}:
                failed = builder.or_(failed, builder.icmp_unsigned("==", given[1 + one], given[1 + other]))
        with builder.if_then(failed, likely=False):
            context.call_conv.return_exc(builder)
        return fetch(tree)

    return type_of(tree)(containers.StarArgTuple.from_types(kinds)), generate
