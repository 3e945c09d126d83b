"""The `[truth]` table of a three-axis stabilised spacecraft in orbit."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from flightsw.checks import not_negative, positive, unit_quaternion, within
from flightsw.devices import Quadruple, Triple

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
    """How a sensor really behaves. `noise` and `bias_walk` default to what the flight computer is told.

    `bias` is in sensor axes. `correlated_noise` is a Gauss-Markov error of a vector, in inertial axes.
    A reading comes once in `every` frames, and for a vector only if one of the `heads`, if any, sees it.
    """

    noise: float | Triple | None = None
    bias: Triple = _ZERO
    bias_walk: float | None = None
    correlated_noise: float = 0.0
    correlation_time: float = 300.0
    heads: tuple[Head, ...] = ()
    every: int = 1

    def __post_init__(self) -> None:
        not_negative(self, "noise", "bias_walk", "correlated_noise")
        positive(self, "correlation_time")
        within(self, "every", 1, 1_000_000_000)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The body is turned from the `pointing` frame by `attitude`, then by `spin` (rad/s), then by sines of `sway`.

    `field_degree` defaults to that on board. The orbit that the ground sends is `orbit_lag` seconds behind.
    With `references`, readings carry their true reference vectors, and the onboard models go unused.
    """

    pointing: Literal["nadir", "sun", "inertial"] = "nadir"
    attitude: Quadruple = (0.0, 0.0, 0.0, 1.0)
    spin: Triple = _ZERO
    sway: Triple = _ZERO
    sway_period: Triple = (600.0, 900.0, 1300.0)
    random_geometry: bool = False
    field_degree: int | None = None
    orbit_lag: float = 0.0
    references: bool = False
    sensors: dict[str, SensorTruth] = field(default_factory=dict)

    def __post_init__(self) -> None:
        unit_quaternion(self, "attitude")
        positive(self, "sway_period")
        within(self, "field_degree", 1, 13)
        within(self, "orbit_lag", -60, 60)
