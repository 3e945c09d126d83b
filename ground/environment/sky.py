"""The Earth's orientation and the Sun, from ERFA. Inertial axes are those of the GCRS."""

import warnings
from datetime import UTC, datetime
from typing import Final

import erfa
import numpy as np

from flightsw.records import Array
from ground.environment.blocks import interpolated

DAY: Final = 86_400.0
_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)
_BLOCK, _INTERVALS = 4 * DAY, 8


class Sky:
    """Times are seconds since `epoch`. Polar motion, 0.0001 deg or so, is left out."""

    def __init__(self, epoch: datetime, ut1_offset: float = 0.0) -> None:
        self.epoch = epoch = epoch.astimezone(UTC)
        with warnings.catch_warnings():
            # Beyond its table of leap seconds ERFA warns, and gives the nearest entry.
            warnings.simplefilter("ignore", erfa.ErfaWarning)
            leap_seconds = float(erfa.dat(epoch.year, epoch.month, epoch.day, 0.0))
        utc = (epoch - _J2000).total_seconds()
        self._tt, self._ut1 = utc + leap_seconds + erfa.TTMTAI, utc + ut1_offset
        self._to_intermediate = interpolated(self._precession_nutation, _BLOCK, _INTERVALS)
        self.sun = interpolated(self._apparent_sun, _BLOCK, _INTERVALS)
        """Where the Sun appears from the Earth's centre, in m."""

    def _precession_nutation(self, t: Array) -> Array:
        return np.reshape(erfa.c2i06a(erfa.DJ00, (self._tt + t) / DAY), (-1, 9))

    def _apparent_sun(self, t: Array) -> Array:
        with warnings.catch_warnings():
            # It warns outside 1900 to 2100, where it is still good to far better than a sun sensor.
            warnings.simplefilter("ignore", erfa.ErfaWarning)
            from_sun, from_barycentre = erfa.epv00(erfa.DJ00, (self._tt + t) / DAY)
        distance, direction = erfa.pn(-from_sun["p"])
        velocity = from_barycentre["v"] / erfa.DC
        apparent = erfa.ab(direction, velocity, distance, np.sqrt(1 - erfa.pdp(velocity, velocity)))
        return np.asarray(erfa.sxp(distance * erfa.DAU, apparent))

    def to_earth_fixed(self, t: Array) -> Array:
        """Matrices (n, 3, 3) that take inertial components to Earth-fixed ones."""
        angle = erfa.era00(erfa.DJ00, (self._ut1 + t) / DAY)
        return np.asarray(erfa.rz(angle, self._to_intermediate(t).reshape(-1, 3, 3)))

    def to_teme(self, t: Array) -> Array:
        """The same for the axes of SGP4, which lag the Earth's by the mean sidereal time of 1982."""
        return np.asarray(erfa.rz(-erfa.gmst82(erfa.DJ00, (self._ut1 + t) / DAY), self.to_earth_fixed(t)))
