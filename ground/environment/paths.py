"""Orbits as functions of time. A row is the inertial position (m) and velocity (m/s)."""

import dataclasses
import math
from typing import Final

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.data.errors import InputError
from ground.environment.blocks import Series, in_blocks
from ground.environment.sky import DAY, Sky
from ground.environment.tle import age_in_days, read_tle
from ground.scenario.orbit import OrbitSettings

EARTH_RADIUS: Final = 6_378_137.0
BLOCK: Final = 21_600.0
GM: Final = 3.986004418e14
J2: Final = 1.08262668e-3
_LOWEST = 0.995 * EARTH_RADIUS
_TOLERANCE = 1e-11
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


def _j2_path(first: Array, pole: Array) -> Series:
    from scipy.integrate import solve_ivp

    px, py, pz = pole.tolist()
    starts = [first]

    def derivative(t: float, state: Array) -> tuple[float, ...]:
        x, y, z, *velocity = state.tolist()
        r = math.hypot(x, y, z)
        if r < _LOWEST:
            raise InputError(f"the orbit meets the Earth {t:,.0f} s after the epoch: check orbit.state")
        sine, bulge = (x * px + y * py + z * pz) / r, GM * J2 * EARTH_RADIUS**2 / r**4
        outward, north = (bulge * (7.5 * sine**2 - 1.5) - GM / r**2) / r, -3 * bulge * sine
        return *velocity, outward * x + north * px, outward * y + north * py, outward * z + north * pz

    def make(number: int) -> Series:
        if (number - len(starts)) * BLOCK > _LONGEST_LEAP:
            raise InputError(
                f"the orbit is wanted {number * BLOCK / DAY:,.0f} days after the epoch, at which it is given: "
                "set epoch to the time of the orbit's state, near the readings, or check log.time's origin and offset"
            )
        for k in range(min(number, len(starts) - 1), number + 1):
            span = (k * BLOCK, (k + 1) * BLOCK)
            solved = solve_ivp(derivative, span, starts[k], "DOP853", dense_output=True, rtol=_TOLERANCE, atol=1e-6)
            if k + 1 == len(starts):
                starts.append(solved.y[:, -1].copy())
        return lambda t: solved.sol(t).T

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
