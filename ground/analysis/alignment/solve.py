"""Iterate a method until the parameters, the outliers and the priors have all settled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from flightsw.devices import AttitudeSensor, VectorSensor
from flightsw.records import Array
from ground.analysis.alignment.attitude_independent import BatchFit
from ground.analysis.alignment.evidence import Widened, widen_priors
from ground.analysis.alignment.filters import solve_augmented, solve_two_stage
from ground.analysis.alignment.fit import Fit, Gaussian, Misfit
from ground.analysis.alignment.gyros import GyroLog
from ground.analysis.alignment.hard_iron import first_values
from ground.analysis.alignment.parameters import Parameters
from ground.analysis.alignment.sightings import Sightings
from ground.analysis.alignment.trajectory import TrajectoryFit
from ground.analysis.screening.readings import calibrated, find_gyro, without_repeats
from ground.analysis.verdict import Finding
from ground.data.errors import InputError, RunError, unknown
from ground.data.readings import Channel
from ground.environment.references import with_references
from ground.scenario import Scenario
from ground.scenario.align import METHODS, AlignSettings

_MOST_PASSES = 60
# In sigma: a step that ends the iteration, and the largest that is put up with in the last pass.
_SETTLED = 0.02
_TOLERATED = 1.0
_LARGEST_TURN = 0.5
# A sighting that has been thrown out this often stays out, so that the editing cannot go round in circles.
_MOST_REJECTIONS = 4


@dataclass(frozen=True)
class Alignment:
    """`posterior` has the parameters, and the errors that are left: a mount's is a further turn, in body axes.

    `as_stated` is the posterior with the mounts' prior as it was stated. `logged` counts all of a sensor's readings.
    `halves` are the steps from there that each half of the used sightings would take alone.
    """

    method: str
    settings: AlignSettings
    sightings: Sightings
    gyro: GyroLog | None
    logged: Mapping[str, int]
    faults: list[Finding]
    posterior: Gaussian
    as_stated: Gaussian
    prior: Widened
    misfit: Misfit
    used: Array
    passes: int
    halves: tuple[Gaussian, Gaussian]

    @property
    def parameters(self) -> Parameters:
        return self.sightings.parameters


def align(scenario: Scenario, channels: Mapping[str, Channel], method: str | None = None) -> Alignment:
    """By default the method is "two-stage" if the logs have a gyro, and otherwise "batch"."""
    sensors, settings = scenario.sensors, scenario.align
    channels = {name: channel for name, channel in channels.items() if channel}
    logged, faults = {name: len(channels.get(name, ())) for name in sensors}, []
    for name, sensor in sensors.items():
        if isinstance(sensor, VectorSensor | AttitudeSensor) and name in channels:
            alive, repeats = without_repeats(name, sensor, with_references(scenario, name, channels[name]))
            channels[name] = calibrated(sensor, alive)
            faults += repeats
    gyro = GyroLog.of(find_gyro(scenario, channels))
    method = method or ("two-stage" if gyro else "batch")
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method != "batch" and gyro is None:
        raise InputError(f"the {method} method needs a gyro's readings, and the logs have none: use --method batch")
    if method == "batch" and settings.calibrate_gyro:
        raise InputError("align.calibrate_gyro needs the method kalman or two-stage, and so a gyro's readings")
    parameters = Parameters(sensors, settings, gyro.name if gyro and method != "batch" else None, channels)
    sightings = Sightings(channels, parameters)
    if parameters.reference not in sightings.channels:
        raise InputError(f"the logs have no usable reading of {parameters.reference}: choose another align.reference")
    fit: Fit
    values = first_values(sightings)
    if gyro and method != "batch":
        fit = TrajectoryFit(sightings, gyro, solve_augmented if method == "kalman" else solve_two_stage, values)
    else:
        fit = BatchFit(sightings, gyro, settings.window)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            posterior, as_stated, prior, misfit, used, passes = _iterate(fit, sightings, values, settings.gate)
            early = np.cumsum(used, dtype="i4") <= np.count_nonzero(used) // 2
            first, second = (fit.solve(used & half, -posterior.mean, prior.sigma) for half in (early, ~early))
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise _no_fit("diverged") from error
    found = posterior, as_stated, prior, misfit, used, passes, (first, second)
    return Alignment(method, settings, sightings, gyro, logged, faults, *found)


def _no_fit(how: str) -> RunError:
    return RunError(f"the alignment {how}: check the logs' units, time tags and references against the scenario")


def _iterate(
    fit: Fit, sightings: Sightings, values: Array, gate: float
) -> tuple[Gaussian, Gaussian, Widened, Misfit, Array, int]:
    parameters, mounts = sightings.parameters, sightings.parameters.misalignments
    used = _within_gate(fit.linearise(values), sightings.sensor, gate)
    rejections = np.zeros(len(used), "u1")

    def solve(sigma: Array) -> Gaussian:
        step = fit.solve(used, -values, sigma)
        if not (np.isfinite(step.mean).all() and np.isfinite(step.root).all()):
            raise _no_fit("diverged")
        return Gaussian(values + step.mean, step.root)

    for passes in range(1, _MOST_PASSES + 1):
        prior = widen_priors(parameters, solve)
        step, root = prior.posterior.mean - values, prior.posterior.root
        taken = step * _LARGEST_TURN / max(np.abs(step[mounts]).max(), _LARGEST_TURN)
        moved = max(float(np.linalg.norm(np.linalg.solve(root, step))), fit.follow(used, taken))
        values = parameters.moved(values, taken)
        misfit = fit.linearise(values)
        sound = _within_gate(misfit, sightings.sensor, gate) & (rejections < _MOST_REJECTIONS)
        if (moved < _SETTLED and np.array_equal(sound, used)) or (passes == _MOST_PASSES and moved < _TOLERATED):
            stated = np.append(parameters.prior_sigma()[mounts], prior.sigma[mounts.stop :])
            return (
                Gaussian(values, root),
                solve(stated) if prior.widened else prior.posterior,
                prior,
                misfit,
                used,
                passes,
            )
        rejections += used & ~sound
        used = sound
    raise _no_fit(f"did not settle in {_MOST_PASSES} passes{_blame(misfit, sightings)}")


def _blame(misfit: Misfit, sightings: Sightings) -> str:
    """A frame shares its misfit among its sensors, so only sightings that were judged alone can point to one."""
    if misfit.frame[-1] + 1 < len(sightings):
        return ""
    return f", and {max(sightings.channels, key=lambda name: np.median(misfit.square[sightings.of(name)]))} fits worst"


def _within_gate(misfit: Misfit, sensor: Array, gate: float) -> Array:
    """The gate is as unlikely as `gate` sigma on one axis, and opens with its sensor's median scatter.

    So it is wide while the fit is still far off, or if the noise was understated, and closes as the fit improves.
    """
    possible = np.maximum(np.arange(int(misfit.freedom.max()) + 1), 1)
    chance = math.erfc(gate / math.sqrt(2))
    limits, medians = (
        chdtri(possible, chance) if chance > 0 else np.full(len(possible), gate * gate),
        chdtri(possible, 0.5),
    )
    within, opening = misfit.freedom > 0, np.ones(misfit.frame[-1] + 1)
    indices = np.flatnonzero(np.bincount(sensor[within]))
    for index in indices:
        mine = within & (sensor == index)
        np.maximum.at(opening, misfit.frame[mine], np.median(misfit.square[mine] / medians[misfit.freedom[mine]]))
    for index in indices:
        mine = within & (sensor == index)
        within[mine] = misfit.square[mine] <= limits[misfit.freedom[mine]] * opening[misfit.frame[mine]]
    return np.asarray(within)
