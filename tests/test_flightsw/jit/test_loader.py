import mmap
import sys

import numpy as np
import pytest

from flightsw.jit import entry
from flightsw.protocol.crc import crc16


def address_of(function):
    (result,) = function.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on where Linux puts new mappings")
def test_code_that_shares_a_callee_may_lie_gigabytes_apart():
    @entry
    def near(data):
        return crc16(data, 0, 9) + crc16(data, 0, len(data))

    @entry
    def far(data):
        return crc16(data, 0, 9) - crc16(data, 0, len(data))

    data = np.frombuffer(b"123456789", np.uint8)
    assert near(data) == 2 * 0x29B1
    # Fill the holes nearby, largest first, so that the next code cannot go in one.
    held = [mmap.mmap(-1, 1 << power, mmap.MAP_PRIVATE, 0) for power in range(33, 11, -1) for _ in range(200)]
    try:
        assert far(data) == 0
    finally:
        for mapping in held:
            mapping.close()
    assert abs(address_of(far) - address_of(near)) > 1 << 32
