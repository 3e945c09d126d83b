"""Measure noise from the readings themselves. Jitter in their stamps shows as noise too, and rounding sets a floor."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.records import Array
from ground.analysis.verdict.leaps import sudden_turns
from ground.survey.turns import Track

_MOST_RATES = 60_000
_FEWEST = 8
_GROSS = 12.0
# The median cosine from a misfit to the turn. Noise gives a half.
_ALONG = 0.8


def sigma(errors: Array) -> Array:
    """For each column. It is from a high quantile, so that noisy stretches count, but gross outliers do not."""
    if not len(errors):
        return np.full(errors.shape[1], np.nan)
    sizes = np.linalg.norm(errors, axis=1)
    kept = np.abs(errors[sizes <= _GROSS * (np.quantile(sizes, 0.85) or np.inf)])
    return np.asarray(np.quantile(kept, 0.95, axis=0) / 1.96)


def rounding(values: Array) -> float:
    """The sigma that the number of figures, or the sensor's least step, leaves in the largest values."""
    sizes = np.abs(values[:: 1 + len(values) // 5000]).ravel()
    levels = np.unique(sizes[sizes >= np.quantile(sizes, 0.8)])
    steps = np.diff(levels)
    if len(steps) < 3:
        steps = np.diff(np.unique(sizes))
    if not len(steps):
        return 0.0
    multiples = steps / steps.min()
    return float(steps.min() / math.sqrt(12)) if np.mean(np.abs(multiples - np.rint(multiples)) < 0.05) > 0.8 else 0.0


def roughness(track: Track, order: int = 3) -> Array:
    """The white noise on each axis, from differences of a high order, which smooth motion hardly reaches."""
    rows = np.arange(len(track.t) - 1)
    steps = np.diff(track.t)[:, None]
    rates = track.changes(rows, rows + 1) / steps
    whole = np.convolve(steps[:, 0] > 4 * track.step, np.ones(order), "valid") == 0 if len(rows) >= order else slice(0)
    return sigma(np.diff(rates, order - 1, axis=0)[whole] * track.step) / math.sqrt(math.comb(2 * order, order))


def liveliest(gyro: Track) -> Track:
    """As much of it as can be integrated quickly."""
    if len(gyro.t) <= _MOST_RATES:
        return gyro
    total = np.cumsum(np.linalg.norm(gyro.values, axis=1))
    first = int(np.argmax(total[_MOST_RATES:] - total[:-_MOST_RATES]))
    return Track(gyro.t[first : first + _MOST_RATES], gyro.values[first : first + _MOST_RATES])


def _path(gyro: Track, instant: bool, bias: Array, t: Array) -> Rotation:
    """Where the gyro has carried the body by these times."""
    rates, steps = gyro.values - bias, np.diff(gyro.t)[:, None]
    means = rates[1:]
    if instant:
        means = (rates[1:] + rates[:-1]) / 2 + np.cross(rates[:-1], rates[1:]) * steps / 12
    q = np.vstack([[0, 0, 0, 1], Rotation.from_rotvec(means * steps).as_quat()])
    for power in range(len(q).bit_length()):  # Running products, by doubling.
        a, b = q[: -(1 << power)], q[1 << power :]
        vector = a[:, 3:] * b[:, :3] + b[:, 3:] * a[:, :3] + np.cross(a[:, :3], b[:, :3])
        q[1 << power :] = np.column_stack([vector, a[:, 3] * b[:, 3] - (a[:, :3] * b[:, :3]).sum(axis=1)])
    before = (np.searchsorted(gyro.t, t, "right") - 1).clip(0, len(means) - 1)
    return Rotation.from_quat(q[before]) * Rotation.from_rotvec(means[before] * (t - gyro.t[before])[:, None])


@dataclass(frozen=True)
class Agreement:
    """Of a gyro and a sensor in the same axes. Angles are in rad."""

    bias: Array
    misfit: float
    """The typical one, over a good turn."""
    white: Array
    """The sensor's noise about each axis."""
    walk: float
    """The angle random walk that would account for the rest."""
    jumps: int
    slip: float
    """For an attitude whose stamps jitter: the angle random walk that its wrong intervals amount to."""


def _slip(misfits: Array, turns: Array) -> float:
    """Noise favours no direction, but a wrong interval lengthens or shortens the turn."""
    sizes = np.linalg.norm(turns, axis=1)
    lively = sizes > np.quantile(sizes, 0.7)
    along = (misfits * turns).sum(axis=1)[lively] / sizes[lively]
    if len(along) < _FEWEST or np.median(np.abs(along) / np.linalg.norm(misfits[lively], axis=1)) < _ALONG:
        return 0.0
    return float(np.median(np.abs(along)) / 0.675)


def agreement(gyro: Track, sensor: Track, instant: bool, longer: int = 1) -> Agreement | None:
    """Over turns that are `longer` times the least that tell."""
    lag, bias = longer * sensor.telling_lag(gyro), np.zeros(3)
    first, last = sensor.pairs(lag, gyro)
    if len(first) < _FEWEST:
        return None
    spans, is_attitude = sensor.t[last] - sensor.t[first], sensor.values.shape[1] == 4

    def misfits(path: Rotation, first: Array, last: Array) -> Array:
        turns = path[first].inv() * path[last]
        if not is_attitude:
            return np.asarray(sensor.values[last] - turns.apply(sensor.values[first], inverse=True))
        return np.asarray(
            (
                (Rotation.from_quat(sensor.values[first]) * turns).inv() * Rotation.from_quat(sensor.values[last])
            ).as_rotvec()
        )

    for _ in range(2):
        far = misfits(_path(gyro, instant, bias, sensor.t), first, last)
        slopes, change = -sensor.effects(first, last) * spans[:, None, None], np.zeros(3)
        for _ in range(5):
            sizes = np.linalg.norm(far - slopes @ change, axis=1)
            weights = 1 / np.hypot(sizes, np.median(sizes) + 1e-15)[:, None]
            change = np.linalg.lstsq((slopes * weights[..., None]).reshape(-1, 3), (far * weights).ravel(), rcond=0.05)[
                0
            ]
        bias = bias + change
    path, rows = _path(gyro, instant, bias, sensor.t), np.arange(len(sensor.t) - 1)
    rows = rows[gyro.covered(sensor.t[:-1], sensor.t[1:]) & (np.diff(sensor.t) < 4 * sensor.step)]
    if len(rows) < 2:
        return None
    far, near = misfits(path, first, last), misfits(path, rows, rows + 1)
    # A second difference, so that a reference that moves does not count.
    white = sigma(np.diff(near, axis=0)[np.diff(rows) == 1]) / math.sqrt(6)
    steps = np.linalg.norm(near, axis=1)
    jumped = rows[steps > max(_GROSS * np.quantile(steps, 0.9), 0.05)]
    clear = np.searchsorted(jumped, first) == np.searchsorted(jumped, last)
    excess = np.mean(sigma(far[clear]) ** 2) - 2.5 * np.mean(white**2)
    misfit = float(np.quantile(np.linalg.norm(far, axis=1), 0.75))
    walk = math.sqrt(max(np.nan_to_num(excess), 0) / np.median(spans))
    slip = _slip(near, (path[rows].inv() * path[rows + 1]).as_rotvec()) if is_attitude else 0.0
    return Agreement(bias, misfit, white, walk, len(jumped), slip / math.sqrt(sensor.step))


def jumps_of(attitude: Track, fit: Agreement | None) -> int:
    """Those that the gyro did not see; or, with none, those that the readings to either side do not lead up to."""
    return fit.jumps if fit else len(sudden_turns(attitude.t, attitude.values)[0])
