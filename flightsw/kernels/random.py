"""Random numbers whose whole state is one word of the arena."""

from flightsw.jit import kernel
from flightsw.records import Array

_MULTIPLIER = 1664525
_INCREMENT = 1013904223
_WORD = 0xFFFFFFFF


@kernel
def uniform(state: Array) -> float:
    """A number in [0, 1) from a congruential generator that visits all 2^32 states. `state` is u4 (1)."""
    state[0] = (int(state[0]) * _MULTIPLIER + _INCREMENT) & _WORD
    return float(state[0]) / (_WORD + 1.0)
