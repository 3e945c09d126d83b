"""Space packet headers and trailers, in compiled code. `at` is where the packet starts in `data`."""

from collections.abc import Callable

import numpy as np

from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import integer_writer, number_reader
from flightsw.protocol.codes import Reason
from flightsw.protocol.crc import crc16
from flightsw.protocol.definition import (
    APID_MASK,
    APIDS_PER_DIRECTION,
    CRC_BYTES,
    FIRST_DOWNLINK_APID,
    HEADER_BYTES,
    IDLE_APID,
    PRIMARY_BYTES,
    SECONDARY_HEADER_FLAG,
    SEQUENCE_MASK,
    TELECOMMAND_FLAG,
    UNSEGMENTED,
)
from flightsw.records import Array

_SEQUENCE_AT = 2
_LENGTH_AT = 4

read_u16: Callable[[Array, int], int] = number_reader("u2")
read_i64: Callable[[Array, int], int] = number_reader("i8")
read_f64: Callable[[Array, int], float] = number_reader("f8")
_write_u16, _write_i64 = integer_writer(2), integer_writer(8)


@kernel
def _identity(apid: int) -> int:
    return apid | SECONDARY_HEADER_FLAG | (TELECOMMAND_FLAG if apid < FIRST_DOWNLINK_APID else 0)


@kernel
def packet_apid(data: Array, at: int) -> int:
    return read_u16(data, at) & APID_MASK


@kernel
def packet_size(data: Array, at: int) -> int:
    return read_u16(data, at + _LENGTH_AT) + PRIMARY_BYTES + 1


@kernel
def _is_unsegmented(data: Array, at: int) -> bool:
    return read_u16(data, at + _SEQUENCE_AT) & UNSEGMENTED == UNSEGMENTED


@kernel
def is_idle(data: Array, at: int) -> bool:
    """Whether a whole primary header is that of fill, which has no time, no CRC and no meaning."""
    identity = read_u16(data, at) & ~(SECONDARY_HEADER_FLAG | TELECOMMAND_FLAG)
    return identity == IDLE_APID and _is_unsegmented(data, at)


@kernel
def packet_time(data: Array, at: int) -> int:
    return read_i64(data, at + PRIMARY_BYTES)


@kernel
def write_header(data: Array, at: int, apid: int, size: int, time_ns: int) -> None:
    """Begin a packet of `size` bytes in all. `seal` finishes it."""
    _write_u16(data, at, _identity(apid))
    _write_u16(data, at + _LENGTH_AT, size - PRIMARY_BYTES - 1)
    _write_i64(data, at + PRIMARY_BYTES, time_ns)


@kernel
def count_packet(data: Array, at: int, sequences: Array) -> None:
    """Give a packet its APID's next sequence count."""
    slot = packet_apid(data, at) % APIDS_PER_DIRECTION
    count = np.int64(sequences[slot]) & SEQUENCE_MASK
    sequences[slot] = count + 1
    _write_u16(data, at + _SEQUENCE_AT, UNSEGMENTED | int(count))


@entry
def write_crc(data: Array, at: int, size: int) -> None:
    _write_u16(data, at + size - CRC_BYTES, crc16(data, at, at + size - CRC_BYTES))


@kernel
def seal(data: Array, at: int, size: int, sequences: Array) -> None:
    count_packet(data, at, sequences)
    write_crc(data, at, size)


@entry
def check_packet(data: Array, at: int, stop: int, sizes: Array) -> Reason:
    """Why the packet at `at` cannot be trusted, or Reason.NONE. `sizes` is by APID; 0 marks an unknown one."""
    if at + PRIMARY_BYTES > stop:
        return Reason.TRUNCATED
    apid = packet_apid(data, at)
    if apid >= shape(sizes)[0] or sizes[apid] == 0 or read_u16(data, at) != _identity(apid):
        return Reason.FOREIGN
    if not _is_unsegmented(data, at):
        return Reason.FOREIGN
    size = packet_size(data, at)
    if size != sizes[apid] or size < HEADER_BYTES + CRC_BYTES:
        return Reason.WRONG_LENGTH
    if at + size > stop:
        return Reason.TRUNCATED
    return Reason.NONE if crc16(data, at, at + size) == 0 else Reason.BAD_CRC
