"""The gyro-noise smoother: on each axis, the rate whose slope is the smallest model error."""

from dataclasses import dataclass
from functools import partial
from typing import Final

import numpy as np

from flightsw.jit import host_function
from flightsw.records import Array
from ground.analysis.smoothing.model_error.constraint import constrained_weight

_SHORTEST_AVERAGE: Final = 1e-2  # intervals
_FIRST_AVERAGE: Final = 10.0


@dataclass(frozen=True)
class SmoothedAxis:
    """`has_root` is None unless the weight was to come from the covariance constraint."""

    rates: Array
    weight: float
    residual_ratio: float
    has_root: bool | None


@host_function
def _minimise(readings: Array, information: Array, stiffness: Array) -> Array:
    """Of sum information (readings - x)^2 + sum stiffness diff(x)^2.

    This eliminates the tridiagonal system without a subtraction, so that no stiffness is too great for it.
    """
    x, gathered = readings.copy(), information.copy()
    for k in range(1, len(x)):
        passed = 1.0 / (1.0 / gathered[k - 1] + 1.0 / stiffness[k - 1])
        gathered[k] += passed
        x[k] += passed / gathered[k] * (x[k - 1] - x[k])
    for k in range(len(x) - 2, -1, -1):
        x[k] += stiffness[k] / (stiffness[k] + gathered[k]) * (x[k + 1] - x[k])
    return x


def _fit(readings: Array, dt: Array, noise: float, weight: float) -> tuple[Array, float]:
    information = np.append(dt[0], dt) / noise**2
    rates = _minimise(readings, information, weight / dt)
    return rates, float(np.mean(information * np.square(readings - rates)))


def smooth_axis(dt: Array, readings: Array, noise: float, weight: float | None) -> SmoothedAxis:
    """`dt` (n - 1) lies between the `readings` (n), and `noise` is their angle random walk.

    With no `weight`, it comes from the covariance constraint.
    """
    fit, has_root = partial(_fit, np.array(readings, float), dt, noise), None
    if weight is None:
        # A weight of (t / noise)^2 averages over about t seconds.
        spans = (_FIRST_AVERAGE * np.median(dt), _SHORTEST_AVERAGE * np.median(dt), dt.sum())
        weight, has_root = constrained_weight(lambda w: fit(w)[1], *(float(t / noise) ** 2 for t in spans))
    rates, ratio = fit(weight)
    return SmoothedAxis(rates, weight, ratio, has_root)
