"""Copy numbers, and a record's fields, to and from unpadded big-endian bytes.

Only `copy_bytes` checks bounds: the caller compares `wire_size` with the room that it has.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit.decorators import with_plain_form
from flightsw.records import Array, Layout, Record


@functools.cache
def _on_wire(layout: Layout) -> Layout:
    return np.dtype([(name, layout[name].newbyteorder(">")) for name in layout.names or ()])


def _plain_size(record: Record) -> int:
    return _on_wire(record.dtype).itemsize


def _plain_write(data: Array, at: int, record: Record) -> None:
    packed = np.asarray(record).astype(_on_wire(record.dtype)).tobytes()
    data[at : at + len(packed)] = np.frombuffer(packed, np.uint8)


def _plain_read(data: Array, at: int, record: Record) -> None:
    unpacked = np.frombuffer(data, _on_wire(record.dtype), 1, at)[0]
    for name in record.dtype.names:
        record[name] = unpacked[name]


def _runs(record: Any) -> list[tuple[int, int, int]]:
    """The offset, element width and element count of each field."""
    runs = []
    for name, kind in record.members:
        element, count = (kind.dtype, kind.nitems) if isinstance(kind, types.NestedArray) else (kind, 1)
        runs.append((record.offset(name), element.bitwidth // 8, count))
    return runs


def _swap_copy(builder: Any, target: Any, source: Any, width: int, count: int) -> None:
    pointer = ir.IntType(8 * width).as_pointer()
    target, source = builder.bitcast(target, pointer), builder.bitcast(source, pointer)
    # Most fields are single numbers, and a loop for each is slow to compile.
    with cgutils.for_range(builder, cgutils.intp_t(count)) if count != 1 else contextlib.nullcontext() as loop:
        index = [loop.index if loop else cgutils.intp_t(0)]
        value = builder.load(builder.gep(source, index), align=1)
        builder.store(builder.bswap(value) if width > 1 else value, builder.gep(target, index), align=1)


def _transfer(data: Any, record: Any, outward: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wire = builder.gep(context.make_array(data)(context, builder, arguments[0]).data, [arguments[1]])
        memory = builder.bitcast(arguments[2], cgutils.voidptr_t)
        for offset, width, count in _runs(record):
            field = builder.gep(memory, [cgutils.intp_t(offset)])
            _swap_copy(builder, wire if outward else field, field if outward else wire, width, count)
            wire = builder.gep(wire, [cgutils.intp_t(width * count)])
        return context.get_dummy_value()

    return types.none(data, types.intp, record), generate


def _write(context: Any, data: Any, at: Any, record: Any) -> Any:
    return _transfer(data, record, outward=True)


def _read(context: Any, data: Any, at: Any, record: Any) -> Any:
    return _transfer(data, record, outward=False)


def _size(context: Any, record: Any) -> Any:
    size = sum(width * count for _, width, count in _runs(record))
    return types.int64(record), lambda *given: ir.IntType(64)(size)


wire_size: Callable[[Record], int] = with_plain_form(_size, _plain_size)
write_fields: Callable[[Array, int, Record], None] = with_plain_form(_write, _plain_write)
read_fields: Callable[[Array, int, Record], None] = with_plain_form(_read, _plain_read)


def _place(context: Any, builder: Any, data: Any, arguments: Any, width: int) -> Any:
    array, at = context.make_array(data)(context, builder, arguments[0]), arguments[1]
    for end in (0, width - 1) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, builder.add(at, at.type(end)), array.nitems, 0)
    return builder.bitcast(builder.gep(array.data, [at]), ir.IntType(8 * width).as_pointer())


def number_reader(kind: str) -> Any:
    """Make `read(data, at)`, for one big-endian number of this NumPy type. It gives an i8 or an f8."""
    layout = np.dtype(f">{kind}")

    def typed(context: Any, data: Any, at: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            bits = builder.bswap(builder.load(_place(target, builder, data, arguments, layout.itemsize), align=1))
            return builder.bitcast(bits, ir.DoubleType()) if layout.kind == "f" else builder.zext(bits, ir.IntType(64))

        return (types.float64 if layout.kind == "f" else types.int64)(data, types.intp), generate

    return with_plain_form(typed, lambda data, at: data[at : at + layout.itemsize].view(layout).item())


def integer_writer(width: int) -> Any:
    """Make `write(data, at, value)`, for the low `width` bytes of an integer."""

    def typed(context: Any, data: Any, at: Any, value: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            bits = builder.bswap(builder.trunc(arguments[2], ir.IntType(8 * width)))
            builder.store(bits, _place(target, builder, data, arguments, width), align=1)
            return target.get_dummy_value()

        return types.none(data, types.intp, types.int64), generate

    def write(data: Array, at: int, value: int) -> None:
        data[at : at + width] = list((int(value) % 256**width).to_bytes(width))

    return with_plain_form(typed, write)


def _read_only(context: Any, data: Any) -> Any:
    return types.Array(data.dtype, 1, data.layout, readonly=True)(data), lambda *given: given[-1][0]


read_only: Callable[[Array], Array] = with_plain_form(_read_only, lambda data: data)
"""The same bytes, with one type for fields of every size and for arrays, so that a callee compiles once."""


def _copy(context: Any, target: Any, at: Any, source: Any, start: Any, count: Any) -> Any:
    def generate(machine: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero, left, places = cgutils.intp_t(0), arguments[4], []
        for kind, value, first in ((target, *arguments[:2]), (source, *arguments[2:4])):
            array = machine.make_array(kind)(machine, builder, value)
            room = builder.select(builder.icmp_signed("<", first, zero), zero, builder.sub(array.nitems, first))
            left = builder.select(builder.icmp_signed("<", room, left), room, left)
            places.append(builder.gep(array.data, [first]))
        with builder.if_then(builder.icmp_signed(">", left, zero), likely=True):
            cgutils.raw_memmove(builder, *places, left, 1)
        return machine.get_dummy_value()

    fits = target.layout == source.layout == "C" and target.mutable
    return (types.none(target, types.intp, source, types.intp, types.intp), generate) if fits else None


def _plain_copy(target: Array, at: int, source: Array, start: int, count: int) -> None:
    count = max(min(count, len(target) - at, len(source) - start), 0)
    target[at : at + count] = source[start : start + count]


copy_bytes: Callable[[Array, int, Array, int, int], None] = with_plain_form(_copy, _plain_copy)
"""`copy_bytes(target, at, source, start, count)`, as far as both arrays reach."""
