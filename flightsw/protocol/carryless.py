"""The CRC by carry-less multiplication, sixteen bytes at a time, where this processor has that. No export does.

Bytes are a polynomial over the field of two elements, and only its remainder matters. So a block that has more bytes
after it is multiplied by the remainder of that power of x, which leaves it short enough to add to the next.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from flightsw.jit.decorators import with_plain_form
from flightsw.jit.portable import HOST_SWITCH, switch

POLYNOMIAL = 0x11021
_BLOCK = 16
_WORD, _LANE = ir.IntType(64), ir.IntType(32)
_HALVES, _BYTES = ir.VectorType(_WORD, 2), ir.VectorType(ir.IntType(8), _BLOCK)


def _divided(power: int) -> tuple[int, int]:
    """The quotient and remainder of x to this power."""
    quotient, remainder = 0, 1 << power
    while (shift := remainder.bit_length() - POLYNOMIAL.bit_length()) >= 0:
        quotient, remainder = quotient | 1 << shift, remainder ^ POLYNOMIAL << shift
    return quotient, remainder


def _moving(count: int) -> list[int]:
    """What moves a block's low and high half up by so many bytes."""
    return [_divided(8 * count)[1], _divided(8 * count + 64)[1]]


def _crc(builder: Any, first: Any, size: Any) -> Any:
    signature = ir.FunctionType(_HALVES, [_HALVES, _HALVES, ir.IntType(8)])
    multiply = cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.pclmulqdq")

    def product(a: Any, b: Any, halves: int) -> Any:
        return builder.call(multiply, [a, b, ir.IntType(8)(halves)])

    def block(at: Any) -> Any:
        loaded = builder.load(builder.bitcast(builder.gep(first, [at]), _BYTES.as_pointer()), align=1)
        backwards = ir.Constant(ir.VectorType(_LANE, _BLOCK), list(reversed(range(_BLOCK))))
        return builder.bitcast(builder.shuffle_vector(loaded, loaded, backwards), _HALVES)

    def folded(held: Any, factors: Any, following: Any) -> Any:
        return builder.xor(builder.xor(product(held, factors, 0x00), following), product(held, factors, 0x11))

    def by_count(name: str, rows: list[list[int]], count: Any) -> Any:
        content = ir.Constant(ir.ArrayType(_HALVES, len(rows)), [_HALVES(row) for row in rows])
        return builder.load(builder.gep(cgutils.global_constant(builder, name, content), [_WORD(0), count]))

    held = cgutils.alloca_once_value(builder, builder.xor(block(_WORD(0)), _HALVES([0, 0xFFFF << 48])))
    start = _WORD(_BLOCK)
    # Only one product in each turn waits for the turn before.
    for blocks in (4, 1):
        stride = _WORD(blocks * _BLOCK)
        stop = builder.sub(size, builder.urem(builder.sub(size, start), stride))
        with cgutils.for_range_slice(builder, start, stop, stride) as (at, _):
            *sooner, total = (block(builder.add(at, _WORD(k * _BLOCK))) for k in range(blocks))
            for k, earlier in enumerate(reversed([builder.load(held), *sooner]), 1):
                total = folded(earlier, _HALVES(_moving(k * _BLOCK)), total)
            builder.store(total, held)
        start = stop
    odd, masks = builder.sub(size, start), [list(divmod(256**count - 1, 2**64))[::-1] for count in range(_BLOCK)]
    tail = builder.and_(block(builder.sub(size, _WORD(_BLOCK))), by_count("crc_masks", masks, odd))
    # The CRC is the remainder of the message and two more bytes. Those 80 bits are put at the top of a block.
    factors = [[factor << 48 for factor in _moving(count + 2)] for count in range(_BLOCK)]
    whole = folded(tail, _HALVES(factors[0]), _HALVES(None))
    whole = folded(builder.load(held), by_count("crc_factors", factors, odd), whole)
    # Barrett's reduction.
    constants = _HALVES([_divided(80)[0] ^ 1 << 64, POLYNOMIAL << 48 & 2**64 - 1])
    quotient = builder.xor(product(whole, constants, 0x01), whole)
    return builder.lshr(
        builder.extract_element(builder.xor(product(quotient, constants, 0x11), whole), _LANE(0)), _WORD(48)
    )


def _carryless_crc(context: Any, data: Any, start: Any, stop: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, size = target.make_array(data)(target, builder, arguments[0]), builder.sub(arguments[2], arguments[1])
        found = cgutils.alloca_once_value(builder, _WORD(-1))
        if data.layout == "C" and "+pclmul" in target.codegen().magic_tuple()[2] and not target.enable_boundscheck:
            fits = builder.and_(switch(builder, HOST_SWITCH), builder.icmp_signed(">=", size, _WORD(_BLOCK)))
            with builder.if_then(fits, likely=True):
                builder.store(_crc(builder, builder.gep(array.data, [arguments[1]]), size), found)
        return builder.load(found)

    return types.int64(data, types.int64, types.int64), generate


carryless_crc = with_plain_form(_carryless_crc, lambda data, start, stop: -1)
"""The CRC of data[start:stop]; or -1, if it is left to the tables."""
