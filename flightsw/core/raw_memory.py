"""The whole arena as bytes, for the tasks that look after it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit import entry, kernel
from flightsw.jit.decorators import with_plain_form
from flightsw.jit.portable import VECTOR_SWITCH, switch
from flightsw.protocol.crc import crc16
from flightsw.records import Array, Record

# Bytes that are compared at once. Every table is longer.
_CHUNK = 128


def _interpreted_bytes(bus: Record, bus_at: int, size: int) -> Array:
    owner = bus.base
    while owner.base is not None:
        owner = owner.base
    return np.frombuffer(owner, np.uint8, size)


def _compiled_bytes(context: Any, bus: Any, bus_at: Any, size: Any) -> Any:
    kind = types.Array(types.uint8, 1, "C")

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(builder.bitcast(arguments[0], cgutils.voidptr_t), [builder.neg(arguments[1])])
        array, one = target.make_array(kind)(target, builder), cgutils.intp_t(1)
        target.populate_array(array, data=start, shape=[arguments[2]], strides=[one], itemsize=one, meminfo=None)
        return array._getvalue()

    return kind(bus, types.intp, types.intp), generate


arena_bytes = with_plain_form(_compiled_bytes, _interpreted_bytes)
"""`arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes)`. The executive renews the extent in each frame."""


def _interpreted_difference(arena: Array, second: int, size: int) -> bool:
    return bool(np.any(arena[:size] != arena[second : second + size]))


def _compiled_difference(context: Any, arena: Any, second: Any, size: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, word = target.make_array(arena)(target, builder, arguments[0]).data, ir.IntType(64)
        last, found = builder.sub(arguments[2], word(_CHUNK)), cgutils.alloca_once(builder, cgutils.bool_t)

        def compare(lanes: int) -> None:
            kind = ir.VectorType(word, lanes) if lanes > 1 else word
            differing = cgutils.alloca_once_value(builder, kind(None))

            def add_chunk(at: Any) -> None:
                first = builder.gep(data, [at])
                starts = [builder.bitcast(s, kind.as_pointer()) for s in (first, builder.gep(first, [arguments[1]]))]
                for k in range(_CHUNK // 8 // lanes):
                    pair = (builder.load(builder.gep(start, [cgutils.int32_t(k)]), align=8) for start in starts)
                    builder.store(builder.or_(builder.load(differing), builder.xor(*pair)), differing)

            # The chunks at each end overlap the rest, which are aligned, since a load across two lines costs double.
            for end in (word(0), last):
                add_chunk(end)
            second = builder.sub(word(_CHUNK), builder.and_(builder.ptrtoint(data, word), word(8 * lanes - 8)))
            with cgutils.for_range_slice(builder, second, last, word(_CHUNK)) as (at, _):
                add_chunk(at)
            bits = builder.bitcast(builder.load(differing), ir.IntType(64 * lanes))
            builder.store(builder.icmp_unsigned("!=", bits, bits.type(0)), found)

        # Left to itself, LLVM may vectorise across chunks with gathers, which is five times slower.
        with builder.if_else(switch(builder, VECTOR_SWITCH)) as (in_vectors, in_words):
            with in_vectors:
                compare(8)
            with in_words:
                compare(1)
        return builder.load(found)

    return types.boolean(arena, types.int64, types.int64), generate


_differs = with_plain_form(_compiled_difference, _interpreted_difference)
"""Whether the arena's first `size` bytes differ from those at `second`. Both are multiples of eight."""


@kernel
def copies_agree(bus: Record) -> bool:
    extent = bus.extent
    return not _differs(arena_bytes(bus, extent.bus_at, extent.arena_bytes), extent.spare_at, extent.table_bytes)


@entry
def table_crc(bus: Record, at: int) -> int:
    """Of the parameter table (at 0) or of its spare copy (at `bus.extent.spare_at`)."""
    return crc16(arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes), at, at + bus.extent.table_bytes)


@entry
def copy_table(bus: Record, to: int, origin: int) -> None:
    arena = arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes)
    for i in range(bus.extent.table_bytes):
        arena[to + i] = arena[origin + i]
