"""Iterate a method until the parameters, the outliers and the priors have all settled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from flightsw.records import Array
from flightsw.sensors import Gyro, Sensor
from ground.alignment.batch import BatchFit
from ground.alignment.evidence import Evidence
from ground.alignment.filters import solve_augmented, solve_two_stage
from ground.alignment.fit import Fit, Gaussian, Misfit
from ground.alignment.gyros import GyroLog, Rates
from ground.alignment.parameters import Parameters
from ground.alignment.settings import METHODS, AlignSettings
from ground.alignment.sightings import Sightings
from ground.alignment.trajectory import TrajectoryFit
from ground.errors import InputError, RunError, unknown
from ground.readings import Channel

_MOST_PASSES = 60
# In sigma: a step that ends the iteration, and the largest that is put up with in the last pass.
_SETTLED = 0.02
_TOLERATED = 1.0
_LARGEST_TURN = 0.5
# A sighting that has been thrown out this often stays out, so that the editing cannot go round in circles.
_MOST_REJECTIONS = 4
# A prior is widened if that lowers the chi-square by this much: chance does so about once in 2,000.
_PRIOR_REFUTED = 11.0
_PRIOR_TOLERANCE = 0.1


@dataclass(frozen=True)
class Alignment:
    """`posterior` has the parameters, and the errors that are left: a mount's is a further turn, in body axes.

    `priors` are the sigmas in the end used, by family. `logged` counts each sensor's readings, usable or not.
    """

    method: str
    settings: AlignSettings
    sightings: Sightings
    gyro: GyroLog | None
    logged: Mapping[str, int]
    posterior: Gaussian
    priors: Mapping[str, float]
    misfit: Misfit
    used: Array
    passes: int

    @property
    def parameters(self) -> Parameters:
        return self.sightings.parameters

    @property
    def prior_sigma(self) -> Array:
        return _prior_sigma(self.parameters, self.priors)


def align(
    sensors: Mapping[str, Sensor], channels: Mapping[str, Channel], settings: AlignSettings, method: str | None = None
) -> Alignment:
    """By default the method is "two-stage" if the logs have a gyro, and otherwise "batch"."""
    gyro = _find_gyro(sensors, channels)
    method = method or ("two-stage" if gyro else "batch")
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method != "batch" and gyro is None:
        raise InputError(f"the {method} method needs a gyro's readings, and the logs have none: use --method batch")
    if method == "batch" and settings.calibrate_gyro:
        raise InputError("align.calibrate_gyro needs a gyro's readings, and the method kalman or two-stage")
    parameters = Parameters(sensors, settings, gyro.name if gyro and method != "batch" else None)
    sightings = Sightings(channels, parameters)
    if settings.reference and settings.reference not in sightings.channels:
        raise InputError(f"align.reference is {settings.reference}, and the logs have no usable reading of it")
    fit: Fit
    if gyro and method != "batch":
        fit = TrajectoryFit(sightings, gyro, solve_augmented if method == "kalman" else solve_two_stage)
    else:
        fit = BatchFit(sightings, gyro, settings.window)
    logged = {name: len(channels.get(name, ())) for name in parameters.sensors}
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return Alignment(method, settings, sightings, gyro, logged, *_iterate(fit, parameters, settings.gate))
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise _no_fit("diverged") from error


def _no_fit(how: str) -> RunError:
    return RunError(f"the alignment {how}: check the logs' units, time tags and references against the scenario")


def _find_gyro(sensors: Mapping[str, Sensor], channels: Mapping[str, Channel]) -> GyroLog | None:
    for name, sensor in sensors.items():
        if isinstance(sensor, Gyro) and name in channels and (rates := Rates.of_gyro(channels[name])):
            return GyroLog(name, sensor, rates)
    return None


def _iterate(fit: Fit, parameters: Parameters, gate: float) -> tuple[Gaussian, dict[str, float], Misfit, Array, int]:
    values = np.zeros(parameters.size)
    priors = {block.family: block.sigma for block in parameters.blocks.values() if block.family}
    used = _within_gate(fit.linearise(values), gate)
    rejections = np.zeros(len(used), int)
    for passes in range(1, _MOST_PASSES + 1):
        step = fit.solve(used, -values, _prior_sigma(parameters, priors))
        revised = _revise_priors(parameters, Gaussian(values + step.mean, step.root), priors)
        largest = np.abs(step.mean[parameters.misalignments]).max()
        taken = step.mean * _LARGEST_TURN / max(largest, _LARGEST_TURN)
        moved = max(float(np.linalg.norm(np.linalg.solve(step.root, step.mean))), fit.follow(used, taken))
        values = parameters.moved(values, taken)
        misfit = fit.linearise(values)
        sound = _within_gate(misfit, gate) & (rejections < _MOST_REJECTIONS)
        rejections += used & ~sound
        settled = moved < _SETTLED and revised == priors and np.array_equal(sound, used)
        if settled or (passes == _MOST_PASSES and moved < _TOLERATED):
            return Gaussian(values, step.root), priors, misfit, used, passes
        used, priors = sound, revised
    raise _no_fit(f"did not settle in {_MOST_PASSES} passes")


def _within_gate(misfit: Misfit, gate: float) -> Array:
    """The gate is as unlikely as `gate` sigma on one axis, and opens with its group's median scatter.

    So it is wide while the fit is still far off, or if the noise was understated, and closes as the fit improves.
    """
    freedom = np.maximum(misfit.freedom, 1)
    possible = np.arange(freedom.max() + 1)
    chance = math.erfc(gate / math.sqrt(2))
    limit = chdtri(possible, chance)[freedom] if chance > 0 else np.full(len(freedom), gate * gate)
    scatter = misfit.square / chdtri(possible, 0.5)[freedom]
    for group in np.unique(misfit.group[misfit.freedom > 0]):
        members = (misfit.group == group) & (misfit.freedom > 0)
        limit[members] *= max(np.median(scatter[members]), 1.0)
    return np.asarray((misfit.square <= limit) & (misfit.freedom > 0))


def _prior_sigma(parameters: Parameters, priors: Mapping[str, float]) -> Array:
    blocks = parameters.blocks.values()
    return np.concatenate([np.full(len(b.elements), priors[b.family] if b.family else b.sigma) for b in blocks])


def _revise_priors(parameters: Parameters, posterior: Gaussian, priors: Mapping[str, float]) -> dict[str, float]:
    """A prior that the data refute would drag the answer back, so it gives way to the likeliest one."""
    revised = {}
    for family, sigma in priors.items():
        blocks = [block for block in parameters.blocks.values() if block.family == family]
        evidence = Evidence.of(posterior, np.vstack([np.eye(parameters.size)[block.at] for block in blocks]), sigma)
        stated = blocks[0].sigma
        best = evidence.best(stated)
        wanted = best if evidence.cost(stated) - evidence.cost(best) > _PRIOR_REFUTED else stated
        revised[family] = sigma if abs(wanted / sigma - 1) < _PRIOR_TOLERANCE else wanted
    return revised
