"""Orbits as functions of time. A row is the inertial position (m) and velocity (m/s)."""

import dataclasses
import math
from typing import Final

import erfa
import numpy as np

from flightsw.jit import entry
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.rotations import Rotation
from ground.environment.blocks import Series, in_blocks, through
from ground.environment.sky import DAY, Sky
from ground.environment.tle import age_in_days, read_tle
from ground.scenario.orbit import OrbitSettings

EARTH_RADIUS: Final = 6_378_137.0
BLOCK: Final = 21_600.0
GM: Final = 3.986004418e14
J2: Final = 1.08262668e-3
_LOWEST = 0.995 * EARTH_RADIUS
# Steps of RK4 this short keep an orbit within a centimetre or two a day.
_SAMPLES, _STEPS_PER_SAMPLE = 720, 30
_STEP = BLOCK / _SAMPLES / _STEPS_PER_SAMPLE
_RK4 = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
_KEPLER_ITERATIONS = 50
# A leap of more than this is a wrong epoch: no state is good for so long, and it would take minutes.
_LONGEST_LEAP = 100 * DAY
_TROPICAL_YEAR = 365.2422 * DAY


def orbit_path(settings: OrbitSettings, sky: Sky) -> Series:
    if settings.tle:
        return _sgp4_path(settings.tle, sky)
    if settings.local_time is not None and not settings.state:
        settings = _sun_synchronous(settings, sky)
    first = np.array(settings.state) if settings.state else state_from_elements(settings)
    if not np.linalg.norm(first[:3]) > _LOWEST:
        raise InputError("orbit.state is inside the Earth: it takes m and m/s")
    return _j2_path(first, sky.to_earth_fixed(np.zeros(1))[0, 2])


def _sun_synchronous(settings: OrbitSettings, sky: Sky) -> OrbitSettings:
    """With the node at the local time, and the inclination at which J2 turns it once a year."""
    assert settings.height is not None
    low, high = EARTH_RADIUS + settings.height, EARTH_RADIUS + (settings.apogee_height or settings.height)
    axis, latus = (high + low) / 2, 2 * high * low / (high + low)
    cosine = -math.tau / _TROPICAL_YEAR / (1.5 * J2 * (EARTH_RADIUS / latus) ** 2 * math.sqrt(GM / axis**3))
    if cosine < -1:
        raise InputError("orbit.local_time: no orbit as high as orbit.height is Sun-synchronous")
    midnight = sky.epoch.replace(hour=0, minute=0, second=0, microsecond=0)
    longitude = math.tau * (settings.ascending_hours / 24 - (sky.epoch - midnight).total_seconds() / DAY)
    x, y, _ = erfa.trxp(sky.to_earth_fixed(np.zeros(1))[0], erfa.s2c(longitude, 0.0))
    return dataclasses.replace(settings, inclination=math.acos(cosine), node=math.atan2(y, x))


def state_from_elements(settings: OrbitSettings) -> Array:
    assert settings.height is not None
    low, high = EARTH_RADIUS + settings.height, EARTH_RADIUS + (settings.apogee_height or settings.height)
    axis, eccentricity = (high + low) / 2, (high - low) / (high + low)
    # From pi, Newton's method solves Kepler's equation for any ellipse.
    mean, eccentric = settings.mean_anomaly % math.tau, math.pi
    for _ in range(_KEPLER_ITERATIONS):
        eccentric -= (eccentric - eccentricity * math.sin(eccentric) - mean) / (1 - eccentricity * math.cos(eccentric))
    cos, sin, minor = math.cos(eccentric), math.sin(eccentric), math.sqrt(1 - eccentricity**2)
    speed = math.sqrt(GM / axis) / (1 - eccentricity * cos)
    in_plane = [[axis * (cos - eccentricity), axis * minor * sin, 0], [-speed * sin, speed * minor * cos, 0]]
    return np.ravel(Rotation.from_euler("ZXZ", [settings.node, settings.inclination, settings.perigee]).apply(in_plane))


@entry
def _fly(samples: Array, pole: Array) -> int:
    """Fill in a block's states from its first. Returns the step at which the orbit meets the Earth, or -1."""
    x, y, z, u, v, w = samples[0, 0], samples[0, 1], samples[0, 2], samples[0, 3], samples[0, 4], samples[0, 5]
    dx = dy = dz = du = dv = dw = 0.0
    for step in range(_SAMPLES * _STEPS_PER_SAMPLE):
        sx = sy = sz = su = sv = sw = 0.0
        for ahead, weight in _RK4:
            h = ahead * _STEP
            a, b, c = x + h * dx, y + h * dy, z + h * dz
            r = math.sqrt(a * a + b * b + c * c)
            if r < _LOWEST:
                return step
            inverse = 1.0 / r
            sine, pull = (a * pole[0] + b * pole[1] + c * pole[2]) * inverse, GM * inverse * inverse
            bulge = J2 * pull * (EARTH_RADIUS * inverse) ** 2
            outward, north = (bulge * (7.5 * sine * sine - 1.5) - pull) * inverse, -3.0 * bulge * sine
            dx, dy, dz = u + h * du, v + h * dv, w + h * dw
            du, dv, dw = outward * a + north * pole[0], outward * b + north * pole[1], outward * c + north * pole[2]
            sx, sy, sz = sx + weight * dx, sy + weight * dy, sz + weight * dz
            su, sv, sw = su + weight * du, sv + weight * dv, sw + weight * dw
        x, y, z = x + _STEP * sx, y + _STEP * sy, z + _STEP * sz
        u, v, w = u + _STEP * su, v + _STEP * sv, w + _STEP * sw
        row = step // _STEPS_PER_SAMPLE + 1
        for i, value in enumerate((x, y, z, u, v, w)):
            samples[row, i] = value
    return -1


def _j2_path(first: Array, pole: Array) -> Series:
    starts = [first]

    def make(number: int) -> Series:
        if (number - len(starts)) * BLOCK > _LONGEST_LEAP:
            raise InputError(
                f"the orbit is wanted {number * BLOCK / DAY:,.0f} days after the epoch, at which it is given: "
                "set epoch to the time of the orbit's state, near the readings, or check log.time's origin and offset"
            )
        samples = np.empty((_SAMPLES + 1, 6))
        for k in range(min(number, len(starts) - 1), number + 1):
            samples[0] = starts[k]
            if (step := _fly(samples, np.array(pole))) >= 0:
                t = k * BLOCK + step * _STEP
                raise InputError(f"the orbit meets the Earth {t:,.0f} s after the epoch: check orbit.state")
            if k + 1 == len(starts):
                starts.append(samples[-1].copy())
        return through(samples, number * BLOCK, BLOCK)

    return in_blocks(make, BLOCK)


def _sgp4_path(lines: tuple[str, str], sky: Sky) -> Series:
    from sgp4.api import SGP4_ERRORS
    from sgp4.conveniences import jday_datetime

    satellite = read_tle(lines)
    day, fraction = jday_datetime(sky.epoch)
    age = age_in_days(satellite, sky.epoch)
    if not abs(age) * DAY < _LONGEST_LEAP:
        raise InputError(f"orbit.tle is {abs(age):,.0f} days from the scenario's epoch: set epoch near the readings")

    def path(t: Array) -> Array:
        errors, position_km, velocity_km = satellite.sgp4_array(np.full(len(t), day), fraction + t / DAY)
        for k in np.flatnonzero(errors)[:1]:
            raise InputError(f"orbit.tle fails {t[k]:,.0f} s after the epoch: {SGP4_ERRORS[errors[k]]}")
        to_teme = sky.to_teme(t)
        return np.asarray(1e3 * np.hstack([erfa.trxp(to_teme, position_km), erfa.trxp(to_teme, velocity_km)]))

    return path
