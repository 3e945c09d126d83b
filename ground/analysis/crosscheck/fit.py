"""Fit the numbers of some remedies, and the gyro's bias, so that the sensors agree best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.devices import Gyro
from flightsw.records import Array
from ground.analysis.crosscheck.arcs import BLOCKS, Arcs, Setup
from ground.analysis.crosscheck.remedies import Remedy

# In stated variances. Agreement closer than this earns nothing, so noise that is overstated invites no advice.
_CLOSE_ENOUGH: Final = 0.3
_NUDGE: Final = 1e-7
_MOST_STEPS, _SETTLED = 12, 1.0


@dataclass(frozen=True)
class Fit:
    """`x` is the turn that the gyro's bias makes in an arc, and then the remedies' numbers.

    `cost` is twice the negative log likelihood, with a variance of its own for each sensor in each block.
    So a block that a passing fault has spoilt has little say.
    """

    remedies: tuple[Remedy, ...]
    x: Array
    setups: dict[str, Setup]
    misfits: dict[str, Array]
    cost: float
    weights: Array
    residuals: Array


def block_means(blocks: Array, values: Array) -> Array:
    """NaN for a block with no value."""
    return np.asarray(np.bincount(blocks, values, BLOCKS) / np.bincount(blocks, minlength=BLOCKS))


def evaluate(arcs: Arcs, remedies: Sequence[Remedy], x: Array, any_bias: bool = False) -> Fit:
    setups, at = dict(arcs.setups), 3
    for remedy in remedies:
        setups[remedy.sensor], at = remedy.apply(setups[remedy.sensor], x[at : at + remedy.size]), at + remedy.size
    drift, gyro = x[:3] / (arcs.length or 1), arcs.sensors.get(str(arcs.gyro))
    misfits = arcs.misfits(setups, drift)
    prior = drift / gyro.bias_sigma if isinstance(gyro, Gyro) and not any_bias else np.zeros(3)
    variances = [
        block_means(track.blocks, np.einsum("ij,ij->i", misfits[name], misfits[name]) / 3)[track.blocks] + _CLOSE_ENOUGH
        for name, track in arcs.tracks.items()
    ]
    variance = np.concatenate(variances)
    residuals = np.concatenate([prior, *(misfit.ravel() for misfit in misfits.values())])
    cost = float(3 * np.log(variance).sum() + prior @ prior)
    return Fit(tuple(remedies), x, setups, misfits, cost, np.repeat(np.append(1, 1 / variance), 3), residuals)


def refine(arcs: Arcs, fit: Fit, any_bias: bool = False) -> Fit:
    """By Gauss and Newton, with steps that are halved until they help."""
    for _ in range(_MOST_STEPS):
        free = np.eye(len(fit.x))[0 if arcs.gyro else 3 :]
        if not len(free):
            break
        nudged = [evaluate(arcs, fit.remedies, fit.x + _NUDGE * axis, any_bias).residuals for axis in free]
        slopes = (np.array(nudged) - fit.residuals) / _NUDGE
        weighted = slopes * fit.weights
        # The identity keeps what the data do not determine from moving by more than about a radian.
        normal, gradient = weighted @ slopes.T + np.eye(len(free)), weighted @ fit.residuals
        if not (np.isfinite(normal).all() and np.isfinite(gradient).all()):
            break
        step = -np.linalg.lstsq(normal, gradient, rcond=1e-14)[0] @ free
        trials = (evaluate(arcs, fit.remedies, fit.x + share * step, any_bias) for share in (1, 0.3, 0.1))
        better = next((trial for trial in trials if trial.cost < fit.cost), fit)
        fit, gained = better, fit.cost - better.cost
        # A fit that is still far off and hardly gains is a wrong one.
        if gained < _SETTLED + 0.003 * max(fit.cost - len(fit.residuals), 0):
            break
    return fit
