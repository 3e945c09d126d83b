"""The spacecraft's orbit about an oblate Earth, and the Earth's turning. Axes are inertial, and units SI."""

import math
from typing import Final

from flightsw.core.bus import seconds
from flightsw.jit import entry, kernel
from flightsw.kernels.quaternion import Quaternion, turn
from flightsw.kernels.rk4 import rk4_scratch, rk4_stepper
from flightsw.kernels.vector import dot, vector
from flightsw.records import REAL, Array, Record, record

EARTH_RADIUS: Final = 6_378_137.0
# One step errs by about a millimetre in low orbit.
STEP_NS: Final = 10_000_000_000
_MOST_STEPS = 400
MU: Final = 3.986004418e14
_J2 = 1.08262668e-3
_EARTH_RATE = 7.292115146706979e-5

ORBIT = record(
    time_ns="i8",
    x=(REAL, 6),
    earth_ns="i8",
    earth=(REAL, 4),
    pole=(REAL, 3),
    has_state="u1",
    has_earth="u1",
    scratch=rk4_scratch(6),
)
"""Position and velocity `x` at `time_ns`; and the quaternion, Earth-fixed to inertial, at `earth_ns`."""


@kernel
def _derivative(pole: Array, t: float, x: Array, rate: Array) -> None:
    square = dot(vector(x), vector(x))
    inverse_square = 1.0 / square
    central = -MU * inverse_square * inverse_square * math.sqrt(square)
    oblate = 1.5 * _J2 * EARTH_RADIUS * EARTH_RADIUS * inverse_square
    height = dot(vector(x), vector(pole))
    radial = 1.0 + oblate * (1.0 - 5.0 * height * height * inverse_square)
    for i in range(3):
        rate[i] = x[3 + i]
        rate[3 + i] = central * (radial * x[i] + 2.0 * oblate * height * pole[i])


_rk4 = rk4_stepper(_derivative)


@entry
def propagate(orbit: Record, time_ns: int) -> bool:
    """Move the state forward or back to `time_ns`. False if there is none, or it is too far away in time."""
    span_ns = time_ns - orbit.time_ns
    if not (orbit.has_state and -_MOST_STEPS * STEP_NS <= span_ns <= _MOST_STEPS * STEP_NS):
        return False
    count, step = int(span_ns != 0), seconds(span_ns)
    if abs(span_ns) > STEP_NS:
        count = math.ceil(abs(step) / seconds(STEP_NS))
        step /= count
    for _ in range(count):
        _rk4(orbit.pole, 0.0, step, orbit.x, orbit.scratch)
    orbit.time_ns = time_ns
    return True


@kernel
def earth_at(orbit: Record, time_ns: int) -> Quaternion:
    """Earth-fixed to inertial."""
    return turn(orbit.earth, (0.0, 0.0, _EARTH_RATE * seconds(time_ns - orbit.earth_ns)))
