"""The tables `[truth.sensors.NAME]`."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flightsw.checks import not_negative, positive, within
from flightsw.devices import Triple
from flightsw.devices.sensor import Matrix

_ZERO = (0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Head:
    """A field of view, in sensor axes: a cone, or a square if `side` says which way two of its edges run."""

    boresight: Triple
    half_angle: float
    side: Triple | None = None

    def __post_init__(self) -> None:
        within(self, "half_angle", 0, math.pi if self.side is None else math.pi / 2)
        if not any(self.boresight):
            raise ValueError("boresight must not be the zero vector")
        if self.side is not None and not np.cross(self.boresight, self.side).any():
            raise ValueError("side must not lie along the boresight")


@dataclass(frozen=True, kw_only=True)
class SensorTruth:
    """How a sensor really behaves. What is None here defaults to what the flight computer is told, but for `matrix`.

    It reads `matrix` x truth + `bias`, in its own axes, with `scale` added to the diagonal. The seed draws further
    errors from the sigmas. `misalignment` is a rotation vector in body axes, and `delay` the age of a reading in
    seconds. `correlated_noise` is a Gauss-Markov error of a vector, in inertial axes.
    A reading comes once in `every` frames, and for a vector only if one of the `heads`, if any, sees it.
    """

    noise: float | Triple | None = None
    bias: Triple = _ZERO
    bias_walk: float | None = None
    correlated_noise: float = 0.0
    correlation_time: float = 300.0
    heads: tuple[Head, ...] = ()
    every: int = 1
    scale: float | Triple = 0.0
    matrix: Matrix | None = None
    bias_sigma: float = 0.0
    scale_sigma: float = 0.0
    matrix_sigma: float | tuple[float, float] = 0.0
    misalignment: Triple = _ZERO
    quantum: float = 0.0
    range: float | None = None
    delay: float = 0.0
    sampling: Literal["mean", "instant"] | None = None
    albedo: float | None = None
    albedo_sigma: float | None = None

    def __post_init__(self) -> None:
        not_negative(self, "noise", "bias_walk", "correlated_noise")
        positive(self, "correlation_time")
        within(self, "every", 1, 1_000_000_000)
        not_negative(self, "bias_sigma", "scale_sigma", "matrix_sigma", "quantum")
        positive(self, "range")
        within(self, "delay", 0, 60)
        within(self, "albedo", 0, 1)
        within(self, "albedo_sigma", 0, 1)
