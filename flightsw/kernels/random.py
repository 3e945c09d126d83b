"""Random numbers whose whole state is one word of the arena."""

import numpy as np

from flightsw.jit import kernel
from flightsw.records import Array

_MULTIPLIER = np.uint64(6364136223846793005)
_INCREMENT = np.uint64(1442695040888963407)


@kernel
def uniform(state: Array) -> float:
    """A number in [0, 1) from the top bits of Knuth's 64-bit congruential generator. `state` is u8 (1)."""
    state[0] = state[0] * _MULTIPLIER + _INCREMENT
    return float(state[0] >> np.uint64(11)) / 2.0**53
