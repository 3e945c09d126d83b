"""The model error of Euler's equations: how much torque to allow, and how much there was."""

from typing import Final

import numpy as np

from flightsw.jit import entry
from flightsw.records import Array
from ground.analysis.screening.misfits import SIGNIFICANT
from ground.analysis.smoothing.kalman.fit import KalmanFit
from ground.analysis.smoothing.kalman.models import carry
from ground.analysis.smoothing.kalman.problem import Problem, Work
from ground.analysis.smoothing.kalman.start import find_start
from ground.analysis.smoothing.model_error.constraint import constrained_weight

_LOOSEST: Final = 1e-2  # rad^2/s^3, on the lightest axis
_STIFFEST: Final = 1e-24
_MOST_SAMPLES: Final = 50_000


def weight_of(fit: KalmanFit) -> float:
    """One over the torque's density, in 1 / (N^2 m^2 s)."""
    model = fit.problem.model[0]
    return float(1 / (model["white"][0] * model["moments"][0] ** 2))


def set_weight(fit: KalmanFit, weight: float) -> None:
    fit.problem.model["white"] = 1 / (weight * fit.problem.model["moments"] ** 2)


def _limits(fit: KalmanFit) -> tuple[float, float]:
    lightest = fit.problem.model["moments"].min() ** 2
    return 1 / (_LOOSEST * lightest), 1 / (_STIFFEST * lightest)


def loosen_to_fit(fit: KalmanFit) -> None:
    """Lower the weight by decades to the likeliest, if the readings refute the stated one."""
    head, stated = fit.head(min(len(fit.track), _MOST_SAMPLES)), weight_of(fit)
    weights, costs = stated / 10.0 ** np.arange(max(np.log10(stated / _limits(fit)[0]), 1)), []
    for weight in weights:
        set_weight(fit, weight)
        find_start(head)
        costs.append(np.nan_to_num(head.filter(), nan=np.inf))
        if len(costs) > 2 and min(costs[:-2]) < costs[-2] < costs[-1] and head.used.mean() > 0.9:
            break
    best = int(np.argmin(costs))
    # One decade more, since a real torque is not white, and too stiff a model is the worse fault.
    set_weight(fit, weights[min(best + 1, len(weights) - 1)] if costs[best] < costs[0] - SIGNIFICANT else stated)


def constrain(fit: KalmanFit) -> bool:
    """Set the weight at which the residual ratio is 1. False if there is none, and the weight is then the likeliest."""
    loosen_to_fit(fit)
    likeliest, gate = weight_of(fit), float(fit.problem.model["gate"][0])

    def ratio_at(weight: float) -> float:
        set_weight(fit, weight)
        fit.filter()
        fit.smooth()
        return float(np.fmin(fit.squares, gate).sum() / fit.arc.freedom.sum())

    weight, has_root = constrained_weight(ratio_at, likeliest, *_limits(fit))
    set_weight(fit, weight if has_root else likeliest)
    return has_root


@entry
def _fill_surprises(problem: Problem, track: Array, surprises: Array, work: Work) -> None:
    for k in range(len(surprises)):
        carry(problem, k, 0.0, track[k], work)
        for i in range(3):
            surprises[k, i] = (track[k + 1, i] - work.carried[i]) / problem.samples[k].dt


def torques(fit: KalmanFit) -> Array:
    """The mean over each interval, in body axes and N m."""
    model, surprises = fit.problem.model[0], np.zeros((len(fit.track) - 1, 3))
    _fill_surprises(fit.problem, fit.track, surprises, fit.work)
    return np.asarray(surprises * model["moments"] @ model["axes"])
