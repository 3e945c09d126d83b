"""Attitudes and positions that a log gives in other axes than the inertial ones."""

import dataclasses

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Channel
from ground.scenario import Scenario

# An orbit's plane can be had from positions up to this far apart, and no further than this from them.
_LONGEST_STEP = 600.0


def _states(t: Array, scenario: Scenario, positions: Channel | None) -> tuple[Array, Array]:
    from scipy.interpolate import CubicSpline

    from ground.environment.surroundings import environment_of

    if scenario.orbit and not (scenario.orbit.from_log and positions):
        states = environment_of(scenario).path(t)
        return states[:, :3], states[:, 3:]
    known, first = np.unique(positions.time_ns / NANOSECONDS if positions else [], return_index=True)
    if not positions or len(known) < 2:
        raise InputError("an attitude relative to the orbit needs an [orbit] in the scenario, or position columns")
    path = CubicSpline(known, positions.values[first])
    after = np.searchsorted(known, t).clip(1, len(known) - 1)
    nearest = np.minimum(np.abs(known[after] - t), np.abs(known[after - 1] - t))
    if (nearest > _LONGEST_STEP / 2).any():
        raise InputError(f"the logs have no position near t = {t[np.argmax(nearest)]:,.0f} s, for the orbit's frame")
    return path(t), path(t, 1)


def axes_of(frame: str, time_ns: Array, scenario: Scenario, positions: Channel | None = None) -> Array:
    """Matrices (n, 3, 3) that carry the frame's vectors into inertial axes."""
    from ground.environment.sky import Sky

    t = time_ns / NANOSECONDS
    if frame == "earth-fixed":
        return Sky(scenario.epoch, scenario.orbit.ut1_offset if scenario.orbit else 0.0).to_earth_fixed(t).mT
    return orbit_axes(frame, *_states(t, scenario, positions))


def orbit_axes(frame: str, position: Array, velocity: Array) -> Array:
    up, normal = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (position, np.cross(position, velocity)))
    along = np.cross(normal, up)
    return np.stack((along, -normal, -up) if frame == "lvlh" else (up, along, normal), axis=-1)


def _earth_fixed(geodetic: Array) -> Array:
    """From latitude and longitude in deg, and height over the WGS 84 ellipsoid in m."""
    import erfa

    latitude, longitude, height = geodetic.T
    if np.abs(latitude).max() > 90:
        raise InputError("log.sensors.position: a latitude is beyond 90 deg; the order is latitude, longitude, height")
    return np.asarray(erfa.gd2gc(erfa.WGS84, np.radians(longitude), np.radians(latitude), height))


def in_inertial_axes(channel: Channel, frame: str | None, scenario: Scenario, positions: Channel | None) -> Channel:
    """Positions, or quaternions. These keep their lengths, by which the flight computer knows a bad one."""
    if frame in (None, "inertial") or not channel:
        return channel
    from scipy.spatial.transform import Rotation

    if frame == "geodetic":
        channel, frame = dataclasses.replace(channel, values=_earth_fixed(channel.values)), "earth-fixed"
    axes, values = axes_of(str(frame), channel.time_ns, scenario, positions), channel.values
    if values.shape[1] == 3:
        return dataclasses.replace(channel, values=np.einsum("nij,nj->ni", axes, values))
    if not np.isfinite(axes).all():
        raise InputError("the positions in the logs do not make an orbit: some are zero, or do not move")
    turn = Rotation.from_matrix(axes).as_quat()
    vector = turn[:, 3:] * values[:, :3] + values[:, 3:] * turn[:, :3] + np.cross(turn[:, :3], values[:, :3])
    scalar = turn[:, 3] * values[:, 3] - (turn[:, :3] * values[:, :3]).sum(axis=1)
    return dataclasses.replace(channel, values=np.column_stack([vector, scalar]))
