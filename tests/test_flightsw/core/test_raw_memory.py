import numpy as np
import pytest

from flightsw.core.raw_memory import _differs
from flightsw.jit import entry


@entry
def differs(arena, second, size):
    return _differs(arena, second, size)


@pytest.mark.parametrize("size", [128, 136, 256, 392])
def test_a_change_to_any_byte_of_a_copy_shows_and_none_beside_it_however_they_are_aligned(size):
    memory, second = np.zeros(128, np.uint64).view(np.uint8), size + 24
    for offset in range(0, 64, 8):
        arena, seen = memory[offset:], []
        for at in range(second + size + 64):
            arena[at] = 1
            seen += [at] * differs(arena, second, size)
            arena[at] = 0
        assert seen == [*range(size), *range(second, second + size)]
