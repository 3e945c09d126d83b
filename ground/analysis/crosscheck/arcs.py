"""How well a log's sensors agree, under given settings.

The gyro carries every reading of a short arc to one instant, where a single attitude is fitted to them all (Wahba's
problem). So moving references cost nothing. With no gyro, an arc is the readings that share a time.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AttitudeSensor, Gyro, MountedSensor, VectorSensor
from flightsw.jit import host_function
from flightsw.kernels.quaternion import compose, rotate, rotate_back, rotation_between, turn
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Channel
from ground.environment.references import with_references
from ground.scenario import Scenario
from ground.scenario.log_format import SensorFormat

BLOCKS: Final = 32
"""A log is sampled in up to this many stretches, each an arc or a row of instants."""
_MOST_READINGS, _FEWEST_READINGS, _INSTANTS = 100, 6, 12
_MOST_GYRO_STEPS: Final = 600
# In rad: what the gyro's unknown bias may turn in an arc.
_MOST_DRIFT: Final = 0.3
_HOLE: Final = 2.5
_LARGEST: Final = 1e30
_AXES: Final = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_IDENTITY: Final = np.eye(3)


@dataclass(frozen=True)
class Setup:
    """What is supposed of one sensor: reading x `scale` = `matrix` x truth + `bias`, taken `delay` s early.

    `scale`, `delay` and the two changes of convention come on top of what the log's reader has done.
    """

    mount: Array
    bias: Array
    matrix: Array
    instant: bool = False
    scale: Array = field(default_factory=lambda: np.ones(3))
    delay: float = 0.0
    reordered: bool = False
    inverted: bool = False

    @staticmethod
    def of(sensor: MountedSensor) -> "Setup":
        bias, matrix = getattr(sensor, "bias", None) or np.zeros(3), getattr(sensor, "matrix", None) or np.eye(3)
        mount = np.divide(sensor.mount, np.linalg.norm(sensor.mount))
        return Setup(mount, np.array(bias), np.array(matrix), getattr(sensor, "sampling", None) == "instant")

    def vectors(self, values: Array) -> Array:
        values = values * self.scale - self.bias
        return np.asarray(values if (self.matrix == _IDENTITY).all() else values @ np.linalg.pinv(self.matrix).T)

    def quaternions(self, values: Array, given: SensorFormat) -> Array:
        values = values * ((-1, -1, -1, 1) if given.inverse else 1)
        if self.reordered:
            values = np.roll(values, 1 if given.scalar_first else -1, axis=1)
        return np.asarray(values * ((-1, -1, -1, 1) if given.inverse != self.inverted else 1))


@dataclass(frozen=True)
class Track:
    """One sensor's chosen readings, with the `arcs` and `blocks` in which they lie."""

    sensor: VectorSensor | AttitudeSensor
    given: SensorFormat
    times: Array
    values: Array
    references: Array
    arcs: Array
    blocks: Array


@host_function
def _carried(ends: Array, rates: Array, mount: Array) -> Array:
    """The body's attitude at the end of each of the gyro's intervals. The rates are turned into body axes in place."""
    path = np.empty((len(ends), 4))
    q = (0.0, 0.0, 0.0, 1.0)
    for k in range(len(ends)):
        rates[k, 0], rates[k, 1], rates[k, 2] = rotate(mount, rates[k])
        step = ends[k] - ends[max(k - 1, 0)]
        q = turn(q, (rates[k, 0] * step, rates[k, 1] * step, rates[k, 2] * step))
        path[k, 0], path[k, 1], path[k, 2], path[k, 3] = q
    return path


@host_function
def _gather(
    path: Array, back: Array, mount: Array, seen: Array, known: Array, weights: Array, arcs: Array, sums: Array
) -> Array:
    """Add a sensor's readings to each arc's sum of outer products. Returns its axes in the gyro's carried frame."""
    frames = np.empty((len(seen), 4))
    for k in range(len(seen)):
        frame = compose(turn(path[k], back[k]), mount)
        frames[k, 0], frames[k, 1], frames[k, 2], frames[k, 3] = frame
        for axis in range(len(weights)):
            if seen.shape[1] == 4:
                u, r = rotate(frame, _AXES[axis]), rotate(seen[k], _AXES[axis])
            else:
                u, r = rotate(frame, seen[k]), (known[k, 0], known[k, 1], known[k, 2])
            for i in range(3):
                for j in range(3):
                    sums[arcs[k], i, j] += weights[axis] * r[i] * u[j]
    return frames


@host_function
def _misfits(attitudes: Array, frames: Array, seen: Array, known: Array) -> Array:
    misfits = np.empty((len(seen), 3))
    for k in range(len(seen)):
        q = compose(attitudes[k], frames[k])
        if seen.shape[1] == 4:
            misfits[k, 0], misfits[k, 1], misfits[k, 2] = rotation_between(q, seen[k])
        else:
            x, y, z = rotate_back(q, known[k])
            misfits[k, 0], misfits[k, 1], misfits[k, 2] = seen[k, 0] - x, seen[k, 1] - y, seen[k, 2] - z
    return misfits


def _finite(values: Array, otherwise: float) -> Array:
    return np.where(np.isfinite(values), values, otherwise)


def _best_attitudes(sums: Array) -> Array:
    """Davenport's solution for each arc."""
    trace, skew = np.trace(sums, axis1=1, axis2=2), sums - sums.transpose(0, 2, 1)
    davenport = np.empty((len(sums), 4, 4))
    davenport[:, :3, :3] = sums + sums.transpose(0, 2, 1) - trace[:, None, None] * np.eye(3)
    davenport[:, 3, :3] = davenport[:, :3, 3] = skew[:, (2, 0, 1), (1, 2, 0)]
    davenport[:, 3, 3] = trace
    return np.asarray(np.linalg.eigh(_finite(davenport, 0.0))[1][:, :, -1])


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None])


def _is_sound(channel: Channel, may_be_zero: bool = False) -> Array:
    sizes = np.einsum("ij,ij->i", channel.values, channel.values)
    return np.asarray((sizes < _LARGEST**2) & ((sizes > 0) | may_be_zero))


def _kept(channel: Channel, rows: Array) -> Channel:
    """A long log is copied only if some of it must go."""
    return channel if rows.all() else channel[rows]


def usual_interval(times: Array) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if steps.any() else math.inf


class Arcs:
    """A sample of a log, of bounded size. `tracks` is empty if there is nothing to compare."""

    def __init__(self, scenario: Scenario, channels: Mapping[str, Channel]) -> None:
        self.scenario, sensors = scenario, scenario.sensors
        self._origin_ns = min((int(c.time_ns[0]) for c in channels.values() if len(c)), default=0)
        kinds = VectorSensor | AttitudeSensor
        seen = {n: _kept(c, _is_sound(c)) for n, c in channels.items() if isinstance(sensors.get(n), kinds)}
        seen = {name: channel for name, channel in seen.items() if len(channel) >= _FEWEST_READINGS}
        self.gyro = next((name for name in channels if isinstance(sensors.get(name), Gyro)), None)
        self.tracks: dict[str, Track] = {}
        self.length, edges = 0.0, np.zeros((0, 2))
        if seen and self.gyro:
            edges = self._cut(channels[self.gyro], seen)
        if seen and not len(edges):
            self.gyro, times = None, np.unique(np.concatenate([self._times(channel) for channel in seen.values()]))
            starts = np.unique(np.linspace(0, max(len(times) - _INSTANTS, 0) // _INSTANTS, BLOCKS).astype(int))
            instants = times[(_INSTANTS * starts[:, None] + np.arange(min(_INSTANTS, len(times)))).ravel()]
            edges = np.column_stack([instants, np.nextafter(instants, np.inf)])
        self._arc_count = len(edges)
        for name, channel in seen.items():
            self._add_track(name, channel, edges)
        named = {name: sensors[name] for name in (*self.tracks, *filter(None, [self.gyro]))}
        self.sensors = {name: sensor for name, sensor in named.items() if isinstance(sensor, MountedSensor)}
        self.setups = {name: Setup.of(sensor) for name, sensor in self.sensors.items()}
        """As the scenario has them."""

    def _times(self, channel: Channel) -> Array:
        return np.asarray((channel.time_ns - self._origin_ns) / NANOSECONDS)

    def _arc_length(self, gyro_step: float, seen: Mapping[str, Channel]) -> float:
        """As long as the gyro is no worse than the finest sensor, within what the sample can hold."""
        gyro, angles, steps = self.scenario.sensors[str(self.gyro)], [], []
        assert isinstance(gyro, Gyro)
        for name, channel in seen.items():
            sensor = self.scenario.sensors[name]
            assert isinstance(sensor, MountedSensor)
            size = (
                1.0
                if sensor.unit_length
                else np.median(np.linalg.norm(channel.values[:: 1 + len(channel) // 4096], axis=1))
            )
            angles.append(min(sensor.axis_noise) / size)
            steps.append(usual_interval(self._times(channel)))
        longest = min((min(angles) / max(gyro.axis_noise)) ** 2, _MOST_DRIFT / gyro.bias_sigma)
        longest = min(longest, _MOST_GYRO_STEPS * gyro_step, _MOST_READINGS * max(*steps, gyro_step))
        return float(max(longest, 2 * _FEWEST_READINGS * max(min(steps), gyro_step)))

    def _cut(self, rates: Channel, seen: Mapping[str, Channel]) -> Array:
        """The start and end of each arc, within stretches that the gyro covers."""
        sound = _is_sound(rates, may_be_zero=True)
        rates, rows = _kept(rates, sound), np.flatnonzero(sound)
        times = self._times(rates)
        if len(times) < _FEWEST_READINGS or math.isinf(step := usual_interval(times)):
            return np.zeros((0, 2))
        self.length = max(min(self._arc_length(step, seen), (times[-1] - times[0]) / 4), _FEWEST_READINGS * step)
        holes = np.flatnonzero((np.diff(times) > _HOLE * step) | (np.diff(rows) > 1))
        firsts, lasts = times[np.append(0, holes + 1)] + step, times[np.append(holes, -1)] - step
        long = lasts - firsts >= min(self.length, np.max(lasts - firsts))
        self.length = min(self.length, float(np.max(lasts - firsts)))
        if self.length < 3 * step:
            return np.zeros((0, 2))
        counts = ((lasts - firsts)[long] / self.length + 1e-9).astype(int)
        chosen = np.unique(np.linspace(0, counts.sum() - 1, BLOCKS).round().astype(int))
        stretch = np.searchsorted(np.cumsum(counts), chosen, "right")
        starts = firsts[long][stretch] + (chosen - (np.cumsum(counts) - counts)[stretch]) * self.length
        # An arc's length to each side leaves room for a delay.
        near = np.searchsorted(starts - self.length, times, "right") > np.searchsorted(starts + 2 * self.length, times)
        self.gyro_step, self._ends, self._rates = step, times[near], rates.values[near]
        return np.column_stack([starts, starts + self.length])

    def _add_track(self, name: str, channel: Channel, edges: Array) -> None:
        sensor, times = self.scenario.sensors[name], self._times(channel)
        assert isinstance(sensor, VectorSensor | AttitudeSensor)
        spans = np.searchsorted(times, edges).tolist()
        rows = np.concatenate([np.arange(a, b, 1 + (b - a) // (_MOST_READINGS + 2)) for a, b in spans])
        try:
            channel = with_references(self.scenario, name, channel[rows])
        except InputError:
            return
        references = np.ones((len(rows), 3)) if channel.references is None else channel.references
        known = (np.abs(references).max(axis=1, initial=0) < _LARGEST) & references.any(axis=1)
        if known.sum() >= _FEWEST_READINGS:
            times, references = times[rows][known], references[known]
            arcs = np.searchsorted(edges[:, 0], times, "right") - 1
            references = _unit(references) if sensor.unit_length else references
            given, blocks = self.scenario.log.sensors.get(name, SensorFormat()), arcs // (1 if self.gyro else _INSTANTS)
            self.tracks[name] = Track(sensor, given, times, channel.values[known], references, arcs, blocks)

    def misfits(self, setups: Mapping[str, Setup], drift: Array) -> dict[str, Array]:
        """Each reading less what the others make of it (n, 3), in its stated sigmas. `drift` is the gyro's bias."""
        sums, fitted = np.zeros((self._arc_count, 3, 3)), {}
        ends, rates, path = np.zeros(1), np.zeros((1, 3)), np.array([[0.0, 0, 0, 1]])
        if self.gyro:
            setup = setups[self.gyro]
            ends, rates = self._ends - setup.delay, setup.vectors(self._rates) - drift
            if setup.instant:
                rates[1:] = (rates[1:] + rates[:-1]) / 2
            path = _carried(ends, rates, setup.mount)
        for name, track in self.tracks.items():
            setup, information = setups[name], 1 / np.square(track.sensor.axis_noise)
            if track.sensor.gives_attitude:
                seen, weights = setup.quaternions(track.values, track.given), information.sum() / 2 - information
            else:
                seen, weights = setup.vectors(track.values), information.min(keepdims=True)
            seen = np.ascontiguousarray(_unit(seen) if track.sensor.unit_length else seen)
            places = np.searchsorted(ends, track.times - setup.delay).clip(max=len(ends) - 1)
            back = rates[places] * (track.times - setup.delay - ends[places])[:, None]
            frames = _gather(path[places], back, setup.mount, seen, track.references, weights, track.arcs, sums)
            fitted[name] = frames, seen, track.references
        attitudes = _best_attitudes(sums)
        return {
            name: _finite(_misfits(attitudes[track.arcs], *fitted[name]) / track.sensor.axis_noise, 1e6)
            for name, track in self.tracks.items()
        }
