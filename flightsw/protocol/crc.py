"""CRC-16/CCITT-FALSE, eight bytes at a time."""

import numpy as np

from flightsw.jit import entry, kernel
from flightsw.jit.wire import read_only
from flightsw.protocol.carryless import POLYNOMIAL, carryless_crc
from flightsw.records import Array

_SLICE = 8


def _tables() -> Array:
    """Row k holds the CRC of each byte followed by k zero bytes."""
    rows, remainder = [], np.arange(256) << 8
    for _ in range(_SLICE):
        for _ in range(8):
            remainder = ((remainder << 1) ^ np.where(remainder & 0x8000, POLYNOMIAL, 0)) & 0xFFFF
        rows.append(remainder)
    return np.array(rows, np.uint16)


TABLES = _tables()


@kernel
def crc16(data: Array, start: int, stop: int) -> int:
    """The CRC of data[start:stop]. It is zero over a packet that ends in its own CRC."""
    return _crc16(read_only(data), start, stop)


@entry
def _crc16(data: Array, start: int, stop: int) -> int:
    crc = np.int64(0xFFFF)
    # Knowing that the index is not negative spares the compiler a wrap-around test on each byte.
    at = max(start, 0)
    found = carryless_crc(data, at, stop)
    if found >= 0:
        return int(found)
    while at + _SLICE <= stop:
        tail = np.int64(0)
        for k in range(2, _SLICE):
            tail ^= np.int64(TABLES[_SLICE - 1 - k, data[at + k]])
        high = TABLES[_SLICE - 1, (np.int64(data[at]) ^ (crc >> 8)) & 0xFF]
        low = TABLES[_SLICE - 2, (np.int64(data[at + 1]) ^ crc) & 0xFF]
        crc = tail ^ np.int64(high) ^ np.int64(low)
        at += _SLICE
    while at < stop:
        crc = ((crc << 8) & 0xFFFF) ^ np.int64(TABLES[0, (np.int64(data[at]) ^ (crc >> 8)) & 0xFF])
        at += 1
    return int(crc)
