"""Say when a log's readings would agree with each other far better in another unit or convention.

The residuals here are between sensors, or between a sensor and its reference, so they need no
working filter: with a wrong unit there is none.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor, Gyro, VectorSensor
from flightsw.records import Array
from ground.data.errors import counted
from ground.data.readings import Channel
from ground.scenario import Scenario
from ground.scenario.log_format import SensorFormat, unit_size

_FIELD_TASK = "field"
_TYPICAL_FIELD_NT = 32_000.0
_ANY_ORBIT_NT = (70.0, 200_000.0)
_UNIX_SECONDS = (1.2e9, 2.2e9)  # The years 2008 to 2039
_PAIRS, _FEWEST_PAIRS = 300, 8
# Readings this many apart are compared: near ones for quick motion, far ones for slow motion in noise.
_LAGS = (1, 8, 64)
_QUATERNION_TOLERANCE = 0.05
_RATE_FACTORS = (1.0, -1.0, np.radians(1), np.degrees(1), 1e-3, np.radians(1 / 3600), np.pi / 30)
_CONVENTIONS = ((), ("inverse",), ("scalar_first",), ("scalar_first", "inverse"))

Residuals = Callable[[Array, Array, Array], Array]
"""From the rows that begin and end some intervals, and the body's turn in each: what is unexplained, in rad."""


def hints(channels: Mapping[str, Channel], scenario: Scenario) -> list[str]:
    found = list(_time_hints(channels, scenario))
    gyro = next((name for name in channels if isinstance(scenario.sensors[name], Gyro)), None)
    # Absurd readings overflow, and then simply fit nothing.
    with np.errstate(all="ignore"):
        for name, channel in channels.items():
            sensor, sizes = scenario.sensors[name], np.linalg.norm(channel.values, axis=1)
            if isinstance(sensor, AttitudeSensor):
                sound = np.abs(sizes - 1) <= _QUATERNION_TOLERANCE
                if bad := np.count_nonzero(~sound):
                    found.append(f"{name}: {counted(int(bad), 'quaternion')} far from unit length, and so rejected")
            elif isinstance(sensor, VectorSensor):
                sound = (sizes > 0) & np.isfinite(sizes)
                found += _size_hints(name, channel[sound], sensor, scenario)
            else:
                continue
            if gyro:
                found += _motion_hints(gyro, channels[gyro], name, channel[sound], scenario)
    return list(dict.fromkeys(found))


def _time_hints(channels: Mapping[str, Channel], scenario: Scenario) -> Iterator[str]:
    first = min(int(channel.time_ns[0]) for channel in channels.values()) / NANOSECONDS
    if scenario.log.time.origin == "epoch" and _UNIX_SECONDS[0] < first < _UNIX_SECONDS[1]:
        yield f'the times begin {first:,.0f} s after the epoch: if they are Unix times, set log.time.origin = "unix"'


def _given(name: str, scenario: Scenario) -> SensorFormat:
    return scenario.log.sensors.get(name, SensorFormat())


def _advice(name: str, factor: float, tolerance: float, scenario: Scenario) -> str:
    """The setting that would multiply a sensor's readings by about this factor."""
    units, unit = scenario.sensors[name].units, _given(name, scenario).unit
    wanted = factor * (unit_size(unit, units, "unit") if unit else 1.0)
    for other, size in units.items():
        if 1 / tolerance < wanted / size < tolerance:
            return f'log.sensors.{name}.unit = "{other}"'
    scale = np.multiply(_given(name, scenario).scale, factor)
    return f"log.sensors.{name}.scale = {np.vectorize(lambda value: float(f'{value:.4g}'))(scale).tolist()}"


def _references(channel: Channel, sensor: VectorSensor) -> Array:
    """NaN where only the flight computer knows."""
    fixed = sensor.reference if isinstance(sensor.reference, tuple) else (np.nan,) * 3
    logged = np.full_like(channel.values, np.nan) if channel.references is None else channel.references
    return np.where(np.isnan(logged), fixed, logged)


def _size_hints(name: str, channel: Channel, sensor: VectorSensor, scenario: Scenario) -> Iterator[str]:
    sizes = np.linalg.norm(channel.values, axis=1)
    expected, tolerance = np.linalg.norm(_references(channel, sensor), axis=1), 1.5
    modelled = sensor.reference == _FIELD_TASK and len(sizes) and np.isnan(expected).all()
    if modelled and not _ANY_ORBIT_NT[0] < np.median(sizes) < _ANY_ORBIT_NT[1]:
        expected[:], tolerance = _TYPICAL_FIELD_NT, 3.0
    ratios = expected / sizes
    ratios = ratios[(ratios > 0) & np.isfinite(ratios)]
    if sensor.direction or not len(ratios) or 1 / tolerance < (factor := float(np.median(ratios))) < tolerance:
        return
    yield (
        f"{name} reads {1 / factor:.3g} times the size of its reference, so its unit may be wrong: "
        f"try {_advice(name, factor, tolerance, scenario)}"
    )


def _rotation() -> Any:
    from scipy.spatial.transform import Rotation

    return Rotation


def _attitude_residuals(
    channel: Channel, sensor: AttitudeSensor, given: SensorFormat, flip: tuple[str, ...]
) -> Residuals:
    """With the keys in `flip` set the other way."""

    def attitudes(rows: Array) -> Any:
        q = channel.values[rows] * ((-1, -1, -1, 1) if given.inverse else 1)
        if "scalar_first" in flip:
            q = np.roll(q, 1 if given.scalar_first else -1, axis=1)
        read = _rotation().from_quat(q)
        return (read.inv() if given.inverse != ("inverse" in flip) else read) * _rotation().from_quat(
            sensor.mount
        ).inv()

    def residuals(start: Array, end: Array, turn: Array) -> Array:
        return np.asarray((attitudes(end).inv() * attitudes(start) * _rotation().from_rotvec(turn)).magnitude())

    return residuals


def _vector_residuals(channel: Channel, sensor: VectorSensor) -> Residuals:
    """Two readings, carried into one body frame, must be as far apart as their references."""
    mount = _rotation().from_quat(sensor.mount)
    # A reference that is computed on board is taken as still.
    references = np.nan_to_num(_references(channel, sensor), nan=1.0)

    def angles(first: Array, second: Array) -> Array:
        return np.asarray(np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.sum(first * second, axis=1)))

    def residuals(start: Array, end: Array, turn: Array) -> Array:
        carried = (_rotation().from_rotvec(turn) * mount).apply(channel.values[end])
        seen = angles(mount.apply(channel.values[start]), carried)
        return np.asarray(np.abs(seen - angles(references[start], references[end])))

    return residuals


def _intervals(rates: Channel, gyro: Gyro, times_ns: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each lag, intervals between readings that the gyro covers, and its integral over them in body axes."""
    steps = np.diff(rates.time_ns, prepend=rates.time_ns[0]) / NANOSECONDS
    holes = (steps > 3 * np.median(steps)) | ~(np.abs(rates.values).max(axis=1) < 1e9)
    sums = np.cumsum(np.column_stack([np.where(holes[:, None], 0, rates.values * steps[:, None]), holes]), axis=0)
    at = np.column_stack([np.interp(times_ns, rates.time_ns, column, np.nan, np.nan) for column in sums.T])
    for lag in _LAGS:
        start = np.flatnonzero((at[lag:, 3] == at[:-lag, 3]) & (times_ns[lag:] > times_ns[:-lag]))
        start = start[:: 1 + len(start) // _PAIRS]
        if len(start) >= _FEWEST_PAIRS:
            yield start, start + lag, _rotation().from_quat(gyro.mount).apply((at[start + lag] - at[start])[:, :3])


def _motion_hints(gyro: str, rates: Channel, name: str, channel: Channel, scenario: Scenario) -> Iterator[str]:
    """Try each unit of the gyro, with each convention of a quaternion, on the turns that the other sensor saw."""
    sensor, given = scenario.sensors[name], _given(name, scenario)
    if isinstance(sensor, AttitudeSensor):
        ways = {flip: _attitude_residuals(channel, sensor, given, flip) for flip in _CONVENTIONS}
    else:
        assert isinstance(sensor, VectorSensor)
        ways = {(): _vector_residuals(channel, sensor)}
    intervals = list(_intervals(rates, scenario.load.vehicle.sensors_of(Gyro)[gyro], channel.time_ns))
    if any(np.median(ways[()](a, b, turn)) < 0.2 * np.median(ways[()](a, b, 0 * turn)) for a, b, turn in intervals):
        return
    fits = []
    for start, end, turn in intervals:
        tried = itertools.product(ways, _RATE_FACTORS)
        left = {(flip, factor): np.median(ways[flip](start, end, factor * turn)) for flip, factor in tried}
        # Of those that fit about equally, take the one that changes least.
        good = [way for way in left if left[way] <= 1.2 * min(left.values())]
        for flip, factor in sorted(good, key=lambda way: len(way[0]) + (way[1] != 1))[:1]:
            share = left[flip, factor] / np.median(ways[flip](start, end, 0 * turn))
            # A smaller rate always fits a still body better, so the gyro must also explain the motion.
            if share < 0.7:
                fits.append((share, flip, factor, left[flip, factor] < 0.5 * left[(), 1.0]))
    for _, flip, factor, clearly in sorted(fits)[:1]:
        if clearly and factor != 1:
            also = ', or log.time.unit = "ms"' if factor == 1e-3 else ""
            advice = _advice(gyro, factor, 1.01, scenario) + also
            yield f"{gyro} would match the turns that the other sensors saw if multiplied by {factor:.4g}: try {advice}"
        if clearly and flip:
            advice = " and ".join(f"log.sensors.{name}.{key} = {str(not getattr(given, key)).lower()}" for key in flip)
            yield f"{name} would match the turns that {gyro} saw in another quaternion convention: try {advice}"
