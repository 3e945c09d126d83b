"""Copy a record's fields to and from unpadded big-endian bytes, with code made for its layout.

Nothing here checks bounds: the caller compares `wire_size` with the room that it has.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit.decorators import compiled_as, primitive
from flightsw.records import Array, Layout, Record


@functools.cache
def _on_wire(layout: Layout) -> Layout:
    return np.dtype([(name, layout[name].newbyteorder(">")) for name in layout.names or ()])


def wire_size(record: Record) -> int:
    return _on_wire(record.dtype).itemsize


def write_fields(data: Array, at: int, record: Record) -> None:
    packed = np.asarray(record).astype(_on_wire(record.dtype)).tobytes()
    data[at : at + len(packed)] = np.frombuffer(packed, np.uint8)


def read_fields(data: Array, at: int, record: Record) -> None:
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
    with cgutils.for_range(builder, cgutils.intp_t(count)) as loop:
        value = builder.load(builder.gep(source, [loop.index]), align=1)
        builder.store(builder.bswap(value) if width > 1 else value, builder.gep(target, [loop.index]), align=1)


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


@primitive
def _write(context: Any, data: Any, at: Any, record: Any) -> Any:
    return _transfer(data, record, outward=True)


@primitive
def _read(context: Any, data: Any, at: Any, record: Any) -> Any:
    return _transfer(data, record, outward=False)


@compiled_as(wire_size)
def _compiled_size(record: Any) -> Any:
    size = sum(width * count for _, width, count in _runs(record))
    return lambda record: size


@compiled_as(write_fields)
def _compiled_write(data: Any, at: Any, record: Any) -> Any:
    return lambda data, at, record: _write(data, at, record)


@compiled_as(read_fields)
def _compiled_read(data: Any, at: Any, record: Any) -> Any:
    return lambda data, at, record: _read(data, at, record)
