"""Faults that show in one sensor's own readings, whatever an estimator makes of them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import AngleSensor, Gyro, MountedSensor, Sensor, VectorSensor
from flightsw.records import Array
from ground.analysis.verdict.finding import Finding
from ground.analysis.verdict.streams import Chunks, Spans, runs
from ground.data.readings import Channel
from ground.data.units import format_time
from ground.scenario import Scenario

# Silence, in usual intervals. One missed gyro reading can spoil a fine estimate, so it is a suspect.
_SILENT_GYRO, _MISSED_GYRO, _SILENT_OTHER = 5.0, 1.7, 10.0
_SHORTEST_SILENCE: Final = 5.0
"""Seconds, for any sensor but a gyro."""
_SHORTEST_BETWEEN_STARS: Final = 30.0
# The chance that noise would repeat a value so many times.
_FROZEN_CHANCE, _SUSPECT_CHANCE = 1e-10, 2e-5
_FEWEST_CHANGES: Final = 20
# A gyro reading's distance from the curve through its neighbours, in sigmas of that distance.
_SPIKE, _SUSPECT_SPIKE = 8.0, 5.5
_CURVE: Final = np.array([1, -4, 6, -4, 1]) / 6
_SURROUNDINGS: Final = np.array([-6, -5, -4, -3, 3, 4, 5, 6])
_OVERLAP: Final = 16
_TEXTS: Final = {
    "silent": "{name} gave no usable reading for {length}",
    "stuck": "{name} repeated one value{axes} for {length}",
    "dead": "{name} read zero{axes} for {length}",
    "clipped": "{name} stayed at a limit{axes} for {length}, so its range is too small",
    "spike": "a reading of {name} lies far off its neighbours{axes}",
    "jump": "the readings of {name} jumped{axes}",
}


class _Silence:
    """Finds the steps in a series of times that are over `intervals` times the usual one, or over `longest`."""

    def __init__(self, intervals: float, shortest: float, longest: float) -> None:
        self._intervals, self._shortest, self._longest = intervals, shortest, longest
        self.spans, self.usual, self.first, self.latest = Spans(), math.inf, math.nan, math.nan

    def examine(self, times: Array) -> None:
        times = times if math.isnan(self.latest) else np.concatenate([[self.latest], times])
        if (steps := times[1:] - times[:-1]).min(initial=0) < 0:
            times = np.sort(times, kind="stable")
            steps = times[1:] - times[:-1]
        if len(rising := steps[steps > 0]):
            # Not the median: telemetry often comes in bursts.
            rising.sort()
            self.usual = float(rising[int(0.9 * (len(rising) - 1))])
            if rising[-1] > self._limit:
                self.add(times[:-1], times[1:])
        self.first, self.latest = float(np.fmin(self.first, times[0])), float(times[-1])

    @property
    def _limit(self) -> float:
        return min(max(self._intervals * self.usual, self._shortest), self._longest)

    def add(self, starts: Array, ends: Array) -> None:
        long = ends - starts > self._limit
        self.spans.add(np.column_stack([starts[long], ends[long]]))


class _SensorWatch:
    def __init__(self, name: str, sensor: MountedSensor | AngleSensor, max_gap: float) -> None:
        self._name, self._sensor, self._is_gyro = name, sensor, isinstance(sensor, Gyro)
        self.chunks = Chunks(self._examine)
        limits = (_SILENT_GYRO, 0.0) if self._is_gyro else (_SILENT_OTHER, _SHORTEST_SILENCE)
        self._silence, self._missed = _Silence(*limits, math.inf), _Silence(_MISSED_GYRO, 0.0, max_gap)
        self._spans: defaultdict[tuple[bool, str, str], Spans] = defaultdict(Spans)
        """By whether they are certain, their code and their axes."""
        self._before = np.zeros((1 + sensor.value_count, 0))
        self._changes, self._repeats, self._least_steps = np.zeros((3, sensor.value_count))
        self._least = np.full(sensor.value_count, np.inf)

    def _examine(self, columns: Array) -> None:
        self._silence.examine(columns[0])
        columns = np.hstack([self._before, columns])
        self._before, times, values = columns[:, -_OVERLAP:], columns[0], columns[1:]
        noise = float(np.min(self._sensor.noise)) / (math.sqrt(self._silence.usual) if self._is_gyro else 1.0)
        self._find_frozen(times, values, noise)
        if self._is_gyro and len(times) > _OVERLAP:
            self._missed.examine(times)
            self._find_spikes(times, values, noise)

    def _mark(self, certain: bool, code: str, axes: Array, start: float, end: float) -> None:
        named = "" if len(axes) != 3 or all(axes) else f" on {' and '.join(itertools.compress('xyz', axes))}"
        self._spans[certain, code, named].mark(start, end)

    def _note_steps(self, steps: Array, same: Array) -> None:
        if same.any():
            self._changes -= same.sum(axis=1)
            self._repeats += (same[:, 1:] & ~same[:, :-1]).sum(axis=1)
            steps = np.where(same, np.inf, steps)
        self._changes += steps.shape[1]
        self._least = np.minimum(self._least, steps.min(axis=1, initial=np.inf))
        self._least_steps += list(map(np.count_nonzero, steps < 1.01 * self._least[:, None]))

    def _repeat_chance(self, noise: float) -> tuple[Array, Array]:
        """For each value: the chance that it repeats, and whether its steps are fine enough for that to be known."""
        chance = np.maximum(self._repeats / np.maximum(self._changes, 1), 0.4 * self._least / noise).clip(1e-3, 0.9)
        quantised = self._least_steps > 2 + 0.02 * self._changes
        return chance, (self._changes >= _FEWEST_CHANGES) & (chance < 0.5) & ~quantised

    def _find_frozen(self, times: Array, values: Array, noise: float) -> None:
        steps = np.abs(values[:, 1:] - values[:, :-1])
        self._note_steps(steps, same := steps == 0)
        if not same.any():
            return
        chances, known = self._repeat_chance(noise)
        if self._sensor.unit_length:
            same[:] = same.all(axis=0)
            chances[:], known[:] = chances.min(), known.any()
        for axis in range(1 if self._sensor.unit_length else len(values)):
            starts, stops = runs(same[axis])
            chance = chances[axis] ** (stops - starts)
            for k in np.flatnonzero(chance < _SUSPECT_CHANCE).tolist():
                start, stop = starts[k], stops[k]
                axes, value = same[:, start:stop].all(axis=1), abs(values[axis, start])
                beside = np.abs(values[axis, [max(start - 1, 0), min(stop + 1, len(times) - 1)]])
                at_limit = not axes.all() and (beside < value).all()
                code = "dead" if not values[axes, start].any() else "clipped" if at_limit else "stuck"
                certain = bool(known[axis] and chance[k] < _FROZEN_CHANCE)
                self._mark(certain, code, axes, times[max(start - self._is_gyro, 0)], times[stop])

    def _find_spikes(self, times: Array, values: Array, noise: float) -> None:
        off = np.array([np.convolve(row, _CURVE, "valid") for row in values])
        sizes = np.abs(off)
        sigma = max(noise, float(self._least.min()) / 2) * float(np.linalg.norm(_CURVE))
        if sizes.max() <= _SUSPECT_SPIKE * sigma:
            return
        axis, k = (np.argwhere(sizes[:, 6:-6] > _SUSPECT_SPIKE * sigma) + np.array([0, 6])).T
        size, around = sizes[axis, k], sizes[axis[:, None], k[:, None] + _SURROUNDINGS].max(axis=1)
        beside = off[axis[:, None], k[:, None] + (-1, 1)]
        # A step in the rate may be a thruster's work, but a body cannot leave its course and come back.
        returns = np.abs(beside / off[axis, k, None] - _CURVE[1]).max(axis=1) < 0.25
        certain = returns & (size > _SPIKE * np.maximum(sigma, around / 2))
        for i in np.flatnonzero((size >= np.abs(beside).max(axis=1)) & (size > 3 * around)).tolist():
            code = "spike" if returns[i] else "jump"
            self._mark(bool(certain[i]), code, np.arange(3) == axis[i], times[k[i]], times[k[i] + 3])

    def findings(self, certain: bool, first: float, last: float) -> Iterator[Finding]:
        silence, spans = self._silence, dict(self._spans)
        ends = np.array([[silence.latest, last], [first, silence.first]][: 1 + self._is_gyro])
        silence.add(ends[:, 0], ends[:, 1])
        # The Sun sets and stars leave the field of view, so a direction's silence is no fault.
        if not (isinstance(self._sensor, VectorSensor) and self._sensor.direction):
            spans |= {(True, "silent", ""): silence.spans, (False, "silent", ""): self._missed.spans}
        for (sure, code, axes), found in spans.items():
            for start, end in found.rows.tolist() if sure == certain else ():
                text = _TEXTS[code].format(name=self._name, axes=axes, length=format_time(end - start))
                yield Finding(code, start, end, text, self._name)


def observes_attitude(sensor: Sensor) -> bool:
    return bool(sensor.packet and not sensor.averages and not sensor.command_packet)


class ReadingWatch:
    """Takes every sensor's readings, a piece at a time."""

    def __init__(self, scenario: Scenario) -> None:
        self._sensors, max_gap = scenario.sensors, scenario.flight.max_gap
        self._watches = {
            name: _SensorWatch(name, sensor, max_gap)
            for name, sensor in scenario.sensors.items()
            if isinstance(sensor, MountedSensor | AngleSensor)
        }
        sightings = any(sensor.discrete for sensor in scenario.sensors.values())
        self._gaps = _Silence(_SILENT_OTHER, _SHORTEST_BETWEEN_STARS if sightings else _SHORTEST_SILENCE, max_gap)
        self._observations = Chunks(lambda columns: self._gaps.examine(columns[0]))

    def add(self, channels: Mapping[str, Channel]) -> None:
        observed = [np.zeros(0)]
        for name, channel in channels.items():
            if (sensor := self._sensors.get(name)) is None:
                continue
            columns = np.array([channel.sent_ns / NANOSECONDS, *channel.values.T[: 1 if sensor.discrete else None]])
            usable = np.isfinite(columns).all(axis=0)
            if sensor.gives_attitude or isinstance(sensor, VectorSensor):
                usable &= columns[1:].any(axis=0)
            columns = columns if usable.all() else columns.compress(usable, axis=1)
            if name in self._watches:
                self._watches[name].chunks.add(columns)
            if observes_attitude(sensor):
                observed.append(columns[0])
        self._observations.add(np.sort(np.concatenate(observed), kind="stable")[None])

    def finish(self, first: float, last: float) -> tuple[list[Finding], list[Finding]]:
        """The faults, and the suspects: oddities that count only where the estimate goes wrong with them."""
        for chunks in (self._observations, *(watch.chunks for watch in self._watches.values())):
            chunks.finish()
        faults, suspects = (
            [finding for watch in self._watches.values() for finding in watch.findings(certain, first, last)]
            for certain in (True, False)
        )
        self._gaps.add(np.array([self._gaps.latest]), np.array([last]))
        for start, end in self._gaps.spans.rows.tolist():
            slack = 0.2 * (end - start)
            alike = [f for f in faults if f.code == "silent" and max(abs(f.start - start), abs(f.end - end)) <= slack]
            if len(alike) != 1 or isinstance(self._sensors[str(alike[0].sensor)], Gyro):
                faults = [fault for fault in faults if fault not in alike]
                text = f"no sensor gave the attitude for {format_time(end - start)}"
                span = min([start, *(f.start for f in alike)]), max([end, *(f.end for f in alike)])
                faults.append(Finding("gap", *span, text))
        return faults, suspects


def reading_faults(scenario: Scenario, channels: Mapping[str, Channel]) -> list[Finding]:
    """Gaps, silence, frozen values and spikes in whole logs. The spans are those of the faults themselves."""
    watch, times = ReadingWatch(scenario), np.concatenate([c.time_ns for c in channels.values()]) / NANOSECONDS
    with np.errstate(all="ignore"):
        watch.add(channels)
        return watch.finish(times.min(), times.max())[0]
