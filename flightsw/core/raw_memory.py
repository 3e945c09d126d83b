"""The whole arena as bytes, for the tasks that look after it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit import INTERPRETED, entry, kernel, primitive
from flightsw.jit.portable import has_vectors
from flightsw.protocol.crc import crc16
from flightsw.records import Array, Record

# Bytes that are compared at once. Every table is longer.
_CHUNK = 128


def _interpreted_bytes(bus: Record, bus_at: int, size: int) -> Array:
    owner = bus.base
    while owner.base is not None:
        owner = owner.base
    return np.frombuffer(owner, np.uint8, size)


@primitive
def _compiled_bytes(context: Any, bus: Any, bus_at: Any, size: Any) -> Any:
    kind = types.Array(types.uint8, 1, "C")

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(builder.bitcast(arguments[0], cgutils.voidptr_t), [builder.neg(arguments[1])])
        array, one = target.make_array(kind)(target, builder), cgutils.intp_t(1)
        target.populate_array(array, data=start, shape=[arguments[2]], strides=[one], itemsize=one, meminfo=None)
        return array._getvalue()

    return kind(bus, types.intp, types.intp), generate


arena_bytes = _interpreted_bytes if INTERPRETED else _compiled_bytes
"""`arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes)`. The executive renews the extent in each frame."""


def _interpreted_difference(arena: Array, first: int, second: int) -> int:
    return int(np.any(arena[first : first + _CHUNK] != arena[second : second + _CHUNK]))


@primitive
def _compiled_difference(context: Any, arena: Any, first: Any, second: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, word = target.make_array(arena)(target, builder, arguments[0]).data, ir.IntType(64)

        def differing_bits(lanes: int) -> Any:
            kind = ir.VectorType(word, lanes) if lanes > 1 else word
            starts = [builder.bitcast(builder.gep(data, [at]), kind.as_pointer()) for at in arguments[1:]]
            difference = kind(None)
            for k in range(_CHUNK // 8 // lanes):
                pair = (builder.load(builder.gep(start, [cgutils.int32_t(k)]), align=8) for start in starts)
                difference = builder.or_(difference, builder.xor(*pair))
            return difference

        # Left to itself, LLVM may vectorise across chunks with gathers, which is five times slower.
        bits = builder.bitcast(differing_bits(4), ir.IntType(256))
        in_vectors = builder.zext(builder.icmp_unsigned("!=", bits, bits.type(0)), word)
        return builder.select(has_vectors(builder), in_vectors, differing_bits(1))

    return types.int64(arena, types.intp, types.intp), generate


_difference = _interpreted_difference if INTERPRETED else _compiled_difference
"""Not zero if the chunks at these two places differ. Both are multiples of eight."""


@kernel
def copies_agree(bus: Record) -> bool:
    extent, difference = bus.extent, 0
    arena = arena_bytes(bus, extent.bus_at, extent.arena_bytes)
    last = extent.table_bytes - _CHUNK
    for at in range(0, extent.table_bytes, _CHUNK):
        difference |= _difference(arena, min(at, last), extent.spare_at + min(at, last))
    return difference == 0


@entry
def table_crc(bus: Record, at: int) -> int:
    """Of the parameter table (at 0) or of its spare copy (at `bus.extent.spare_at`)."""
    return crc16(arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes), at, at + bus.extent.table_bytes)


@entry
def copy_table(bus: Record, to: int, origin: int) -> None:
    arena = arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes)
    for i in range(bus.extent.table_bytes):
        arena[to + i] = arena[origin + i]
