"""The gyro's readings, screened, as a rate and a plan for each interval of an arc."""

from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro
from flightsw.records import Array
from ground.analysis.screening.readings import GyroReadings, limited_mean
from ground.analysis.screening.signs import ROUGH, covered, late, roughness, runs, spikes
from ground.analysis.smoothing.arc import Arc, sensor_axes
from ground.analysis.smoothing.kalman.problem import ALL_AXES, PLAN

_OVERHANG: Final = 1.5  # usual intervals, for which the first and last readings are held
_NOISE_MARGIN: Final = 1.2
_WILD_SHARE: Final = 0.01
_MOST_STEPS: Final = 8
_MOST_PAIRS: Final = 20_000


@dataclass(frozen=True)
class RateStep:
    """From `sample` on the readings are higher by `size`, in body axes. It may be the motion, or the bias."""

    sample: int
    size: Array
    sigma: float


@dataclass(frozen=True)
class Rates:
    """For each sample: the `plan`, and whether the gyro is `silent`, `frozen` (a mask of axes), has a `spike`, or is
    `rough` in any way. `interval` is its usual one, in s.
    """

    plan: Array
    silent: Array
    frozen: Array
    spike: Array
    rough: Array
    steps: list[RateStep]
    interval: float

    @classmethod
    def without_gyro(cls, arc: Arc) -> "Rates":
        plan, never = np.zeros(len(arc.samples), PLAN), np.zeros(len(arc.samples), bool)
        plan["unread"] = ALL_AXES
        return cls(plan, never, never, never, never, [], float(np.median(arc.samples["dt"])))


def lay_out_rates(arc: Arc, readings: GyroReadings) -> Rates:
    """Fill in the rates of the arc's samples."""
    gyro, channel, stuck = readings.sensor, readings.channel, readings.frozen
    time_ns, values, count = channel.time_ns, channel.values.copy(), len(channel)
    interval = float(np.median(np.diff(time_ns if count > 1 else arc.time_ns))) / NANOSECONDS
    noise, lost = np.array(gyro.axis_noise) / np.sqrt(interval), late(time_ns)
    jump, rough = np.zeros(count), np.zeros(count, bool)
    for axis, column in enumerate(values.T):
        errors, sigma = roughness(column, noise[axis])
        wild = spikes(errors, sigma) & ~covered(runs(lost) + [-2, 2], count)
        rough |= np.abs(errors) > ROUGH * sigma
        column[wild] -= errors[wild]
        jump[wild] += np.square(errors[wild])

    # A reading covers the interval that ends at its time.
    own = np.minimum(np.searchsorted(time_ns, arc.time_ns, "right"), count - 1)
    overhang_ns = _OVERHANG * interval * NANOSECONDS
    silent = lost[own] & (arc.time_ns < time_ns[-1]) | (arc.time_ns < time_ns[0] - overhang_ns)
    silent |= (arc.time_ns >= time_ns[-1]) & (arc.time_ns[-1] > time_ns[-1] + overhang_ns)
    silent[-1] = silent[-2]
    arc.samples["gyro"] = _within_intervals(arc, time_ns, values, own, interval) @ sensor_axes(gyro)

    plan = np.zeros(len(own), PLAN)
    plan["unread"] = np.where(silent, ALL_AXES, stuck[own])
    if plan["unread"].any() or jump.any():
        lags, densities = _walk_densities(values, (stuck == 0) & ~lost, noise, interval)
        plan["walk"] = densities[0]
        for first, stop in runs(plan["unread"] > 0):
            seconds = arc.samples["dt"][first:stop].sum()
            plan["walk"][first:stop] = densities[min(np.searchsorted(lags, seconds), len(lags) - 1)]
        # The spike may have been real, so its turn stays possible as far as the motion makes that plausible.
        plan["jolt"] = np.minimum(jump[own], densities[-1] * interval) * interval * arc.samples["dt"]
    return Rates(plan, silent, stuck[own], jump[own] > 0, rough[own], _steps(values, noise, own, gyro), interval)


def _steps(values: Array, noise: Array, own: Array, gyro: Gyro) -> list[RateStep]:
    """The largest few, in time order. A step is a spike in the differences."""
    if len(values) < 2:
        return []
    changes = [roughness(np.diff(column), np.sqrt(2) * sigma) for column, sigma in zip(values.T, noise, strict=True)]
    found = np.flatnonzero(np.any([spikes(*change) for change in changes], axis=0))
    sizes, sigmas = (np.column_stack([change[part][found] for change in changes]) for part in range(2))
    samples = np.searchsorted(own, found + 1)
    largest = np.sort(np.argsort(-np.linalg.norm(sizes, axis=1))[:_MOST_STEPS])
    steps = [RateStep(int(samples[i]), sizes[i] @ sensor_axes(gyro), float(sigmas[i].max())) for i in largest]
    return [step for step in steps if 0 < step.sample < len(own) - 1]


def _within_intervals(arc: Arc, time_ns: Array, values: Array, own: Array, interval: float) -> Array:
    """Where other sensors' times split a reading's interval, the rate has a slope. Its mean stays the reading."""
    rates = values[own]
    spans = np.diff(time_ns, prepend=time_ns[0] - round(interval * NANOSECONDS)) / NANOSECONDS
    off_centre = (arc.time_ns - time_ns[own]) / NANOSECONDS + (arc.samples["dt"] + spans[own]) / 2
    split = np.flatnonzero((np.abs(off_centre) > 1e-9) & (np.abs(off_centre) < spans[own] / 2))
    if len(split):
        slopes = np.pad(np.diff(values, axis=0) * 2 / (spans[1:] + spans[:-1])[:, None], ((1, 1), (0, 0)))
        rates[split] += limited_mean(slopes[own[split]], slopes[own[split] + 1]) * off_centre[split, None]
    return np.asarray(rates)


def _walk_densities(values: Array, sound: Array, noise: Array, interval: float) -> tuple[Array, Array]:
    """Lags in s, and for each the density of a random walk that covers the rate's changes at any lag up to it.

    A smooth motion's changes add up faster than a random walk's, so the shortest lag alone would promise too much.
    """
    lags = 2 ** np.arange(max(len(values) // 2, 1).bit_length())
    excess = np.zeros(len(lags))
    for i, lag in enumerate(lags):
        pairs = np.flatnonzero(sound[lag:] & sound[:-lag])
        if len(pairs := pairs[:: len(pairs) // _MOST_PAIRS + 1]):
            squares = np.square(values[pairs + lag] - values[pairs])
            squares = np.minimum(squares, np.quantile(squares, 1 - _WILD_SHARE, axis=0))
            excess[i] = (squares.mean(axis=0) - 2 * _NOISE_MARGIN * noise**2).max()
    seconds = lags * interval
    return seconds, np.maximum(np.maximum.accumulate(excess / seconds), 2 * noise.max() ** 2 / seconds)
