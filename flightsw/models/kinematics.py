"""An attitude that turns at a steady rate. A `solution` has `time_ns`, `q` and `rate`."""

from typing import Final

import numpy as np

from flightsw.core.bus import seconds
from flightsw.jit import kernel
from flightsw.kernels.linalg import inner, store
from flightsw.kernels.quaternion import compose, from_rotation_vector, quaternion, turn
from flightsw.kernels.vector import Vector, scale
from flightsw.records import Array, Record

DAMAGED: Final = 1e-5
"""A quaternion's squared length is further than this from 1 only by damage, which is left for the checks to find."""
# Between neighbouring singles from 0.5 to 1. Smaller ones' spacings divide it.
_SPACING = 2.0**-24
_MIX, _MASK = 0x2545F491, 0xFFFFFFF


@kernel
def attitude_at(solution: Record, time_ns: int) -> tuple[float, float, float, float]:
    """The solution carried forward or back at its own rate."""
    if time_ns == solution.time_ns:
        return quaternion(solution.q)
    return turn(solution.q, scale(solution.rate, seconds(time_ns - solution.time_ns)))


@kernel
def _turn_single(q: Array, turned: Vector, time_ns: int) -> None:
    """At a steady rate every step would round the same way, and a slow one to nothing, like a bias of the gyro.

    A dither made from the time leaves only white noise. The length is restored in the same rounding.
    """
    mixed = ((time_ns ^ time_ns >> 24) & _MASK) * _MIX
    mixed = ((mixed ^ mixed >> 27) & _MASK) * _MIX >> 24 & 0xFFFF
    dither = (np.int32(mixed) - 32767.5) * (_SPACING / 65536.0)
    x, y, z, w = from_rotation_vector(turned)
    excess = inner(q, q) - 1.0
    change = compose(q, (x, y, z, w - 1.0 - (0.5 * excess if abs(excess) < DAMAGED else 0.0)))
    for i in range(4):
        q[i] += change[i] + dither


@kernel
def coast(solution: Record, time_ns: int) -> float:
    """Turn the solution at its own rate up to `time_ns`, but never back. Returns the seconds covered."""
    dt = seconds(time_ns - solution.time_ns)
    if dt <= 0.0:
        return 0.0
    if solution.q.itemsize == 4:
        _turn_single(solution.q, scale(solution.rate, dt), time_ns)
    else:
        store(solution.q, attitude_at(solution, time_ns))
    solution.time_ns = time_ns
    return dt
