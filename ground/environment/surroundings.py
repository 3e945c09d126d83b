"""A scenario's orbit, with the magnetic field and the sunlight along it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from datetime import datetime, timedelta

import erfa
import numpy as np

from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Track
from ground.environment.blocks import Series, interpolated
from ground.environment.igrf import igrf
from ground.environment.paths import BLOCK, EARTH_RADIUS, orbit_path
from ground.environment.sky import DAY, Sky
from ground.environment.track import track_path
from ground.scenario import Scenario
from ground.scenario.orbit import OrbitSettings

# Samples 30 s apart hold the interpolation within 0.01 nT in low orbit.
_FIELD_INTERVALS = 720
# The series takes a kilobyte for each position.
_FIELD_CHUNK = 5000
# Enough for the shared truth of 100,000 frames.
_SHARED_BYTES = 24 << 20
_GEOMETRY_STREAM = 0x0EB1
_YEAR = 365.25 * DAY


class Environment:
    """Times are seconds since the epoch, and vectors are in inertial axes. `shift` moves the Sun and the Earth on."""

    def __init__(
        self, settings: OrbitSettings | None, epoch: datetime, shift: float = 0.0, track: Track | None = None
    ) -> None:
        self._settings, self._epoch, self._track = settings, epoch, track
        self.sky = Sky(epoch + timedelta(seconds=shift), settings.ut1_offset if settings else 0.0)
        self._fields: dict[int, Series] = {}
        self._shared: dict[Hashable, tuple[Array, ...]] = {}
        self._room, self.worlds = _SHARED_BYTES, 0

    def shared(self, what: Hashable, t: Array, make: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        """Arrays that depend only on `what` and these times. Once a second world is here, as in a campaign, they
        are kept for the next while there is room.
        """
        if self.worlds < 2:
            return make()
        key = what, t.tobytes()
        if (arrays := self._shared.get(key)) is None:
            arrays = make()
            if (size := t.nbytes + sum(array.nbytes for array in arrays)) <= self._room:
                self._shared[key], self._room = arrays, self._room - size
        # Copies, so that no run can change what the next one sees.
        return tuple(array.copy() for array in arrays)

    @functools.cached_property
    def path(self) -> Series:
        """Position and velocity."""
        if self._track:
            return track_path(self._track, self.sky.to_earth_fixed(np.zeros(1))[0, 2])
        if not (settings := self._settings) or not (settings.tle or settings.state or settings.height):
            raise InputError("the scenario needs an [orbit], with a tle, a state or a height; or a log with positions")
        return orbit_path(settings, self.sky)

    def field(self, t: Array, degree: int) -> Array:
        """The IGRF of the epoch, in nT."""
        if self._track:
            # A block's samples would lie hours from the readings, where the log has no positions.
            chunks = np.array_split(t, len(t) // _FIELD_CHUNK + 1)
            return np.vstack([self._igrf(chunk, degree) for chunk in chunks])
        if degree not in self._fields:
            self._fields[degree] = interpolated(functools.partial(self._igrf, degree=degree), BLOCK, _FIELD_INTERVALS)
        return self._fields[degree](t)

    def _igrf(self, t: Array, degree: int) -> Array:
        to_fixed = self.sky.to_earth_fixed(t)
        return np.asarray(erfa.trxp(to_fixed, igrf(erfa.rxp(to_fixed, self.path(t)[:, :3]), self._epoch, degree)))

    def sun(self, t: Array, states: Array | None = None) -> Array:
        """The Sun's direction from the spacecraft in these states, or else from the Earth's centre."""
        if states is None:
            return np.asarray(erfa.pn(self.sky.sun(t))[1])
        distance, direction = erfa.pn(self.sky.sun(t) - states[:, :3])
        return np.asarray(erfa.ab(direction, states[:, 3:] / erfa.CMPS, distance / erfa.DAU, 1.0))


def in_shadow(positions: Array, sun: Array) -> Array:
    """The Earth's shadow is taken to be a cylinder."""
    return np.asarray((erfa.pdp(positions, sun) < 0) & (erfa.pm(erfa.pxp(positions, sun)) < EARTH_RADIUS))


_shared_environment = functools.lru_cache(maxsize=2)(Environment)


def environment_of(scenario: Scenario) -> Environment:
    """The same for the simulated world and for the uplinks, which share its work."""
    settings, shift = scenario.orbit, 0.0
    if scenario.track:
        return _shared_environment(settings, scenario.epoch, 0.0, scenario.track)
    options = scenario.truth and scenario.truth.options
    node, anomaly, season = np.random.default_rng([scenario.seed, _GEOMETRY_STREAM]).random(3).tolist()
    if settings and getattr(options, "random_geometry", False):
        if settings.tle or settings.state:
            raise InputError("truth.random_geometry needs an orbit given by its height, with no tle or state")
        settings = dataclasses.replace(settings, node=math.tau * node, mean_anomaly=math.tau * anomaly)
        shift = season * _YEAR
    elif settings and getattr(options, "random_orbit", False):
        # What a scenario gives stands, since it may have inherited this key.
        settings = dataclasses.replace(
            settings, node=settings.node or math.tau * node, mean_anomaly=settings.mean_anomaly or math.tau * anomaly
        )
    return _shared_environment(settings, scenario.epoch, shift)
