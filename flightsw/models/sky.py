"""The Sun and the Earth's orientation from the date alone, in GCRS axes, for a board that is sent neither.

What grows with the years is worked out at boot, in double precision. UT1 is taken as UTC.
"""

import math
from typing import Final

from flightsw.jit import entry
from flightsw.kernels.quaternion import Quaternion, from_rotation_vector, turn
from flightsw.kernels.vector import Vector
from flightsw.records import Record

_DAY: Final = 86_400
_DAY_NS: Final = _DAY * 1_000_000_000
_CENTURY_DAYS: Final = 36_525.0
_ARCSEC: Final = math.radians(1 / 3600)
_TT_AHEAD_DAYS: Final = 69.0 / _DAY
# The Earth's rotation angle at J2000 in turns, and what it gains on one turn a day (IERS Conventions 2010, eq. 5.15).
_ROTATION, _ROTATION_GAIN = 0.7790572732640, 0.00273781191135448
# The Earth's heliocentric longitude on the ecliptic of J2000, from VSOP87: rad, and rad a century.
_LONGITUDE, _LONGITUDE_RATE = 1.75347046, 628.307584999
# Its largest periodic terms: amplitude, the amplitude's rate, phase and frequency.
_PERIODIC: Final = (
    (3.341656e-2, 0.0, 4.6692568, 628.307585),
    (0.0, 2.06059e-4, 2.678235, 628.307585),
    (3.4894e-4, 0.0, 4.6261, 1256.61517),
    (3.497e-5, 0.0, 2.7441, 575.33849),
    (3.418e-5, 0.0, 2.8289, 0.35231),
    (3.136e-5, 0.0, 3.6277, 7771.37715),
    (2.676e-5, 0.0, 4.4181, 786.04194),
    (2.343e-5, 0.0, 6.1352, 393.02097),
    (1.324e-5, 0.0, 0.7425, 1150.67698),
    (1.273e-5, 0.0, 2.0371, 52.9691),
    (1.199e-5, 0.0, 1.1096, 157.73435),
)
_ABERRATION: Final = 20.49 * _ARCSEC
_OBLIQUITY: Final = 84_381.406 * _ARCSEC
_ASTRONOMICAL_UNIT: Final = 1.495978707e11


def calendar(epoch: float) -> dict[str, float]:
    """The settings of `sun_at` and `earth_orientation_at`, for an epoch in seconds after J2000."""
    days = epoch / _DAY
    centuries = (days + _TT_AHEAD_DAYS) / _CENTURY_DAYS
    return {
        "centuries": centuries,
        "longitude": (_LONGITUDE + _LONGITUDE_RATE * centuries + math.pi - _ABERRATION) % math.tau,
        "turns": (_ROTATION + days % 1 + _ROTATION_GAIN * days) % 1,
    }


@entry
def sun_at(date: Record, time_ns: int) -> Vector:
    """Where the Sun appears from the Earth's centre, in m."""
    elapsed = time_ns / _DAY_NS / _CENTURY_DAYS
    centuries = date.centuries + elapsed
    longitude = _LONGITUDE_RATE * elapsed
    for amplitude, growth, phase, frequency in _PERIODIC:
        longitude += (amplitude + growth * centuries) * math.cos(phase + frequency * centuries)
    longitude += date.longitude
    latitude = -2.27778e-4 * centuries * math.cos(3.413766 + _LONGITUDE_RATE * centuries)
    distance = _ASTRONOMICAL_UNIT * (1.00014 + 0.016707 * math.cos(3.0984635 + _LONGITUDE_RATE * centuries))
    along, above = distance * math.sin(longitude), distance * latitude
    cosine, sine = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
    return distance * math.cos(longitude), cosine * along - sine * above, sine * along + cosine * above


@entry
def earth_orientation_at(date: Record, time_ns: int) -> Quaternion:
    """Earth-fixed to inertial: precession, the largest term of nutation, and the Earth's rotation angle."""
    days = time_ns / _DAY_NS
    centuries = date.centuries + days / _CENTURY_DAYS
    lunar_node = 2.18244 - 33.75705 * centuries
    x = (2004.1919 - 0.4298 * centuries) * centuries - 6.8443 * math.sin(lunar_node)
    y = -22.4073 * centuries * centuries + 9.2052 * math.cos(lunar_node)
    turns = date.turns + time_ns % _DAY_NS / _DAY_NS + _ROTATION_GAIN * days
    return turn(from_rotation_vector((-y * _ARCSEC, x * _ARCSEC, 0.0)), (0.0, 0.0, math.tau * turns))
