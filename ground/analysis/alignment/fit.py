"""What every method is: a least-squares problem that can be linearised, judged and solved."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flightsw.records import Array


@dataclass(frozen=True)
class Misfit:
    """For each sighting: a chi-square, its degrees of freedom, and its `residual` (n, 3) in the sensor's units.

    Sightings of one `frame` stand or fall together. With no freedom, a sighting tells nothing.
    """

    square: Array
    freedom: Array
    frame: Array
    residual: Array

    @classmethod
    def blank(cls, freedom: Array, frame: Array) -> "Misfit":
        """For a fit to fill in again and again, since a long log has no room for two."""
        return cls(np.zeros(len(frame)), freedom, frame, np.zeros((len(frame), 3), "f4"))


@dataclass(frozen=True)
class Gaussian:
    """Its covariance is `root` root'."""

    mean: Array
    root: Array


class Fit(Protocol):
    def linearise(self, values: Array) -> Misfit:
        """Linearise about these parameters, and say how well each sighting agrees."""

    def solve(self, used: Array, mean: Array, sigma: Array) -> Gaussian:
        """The step in the parameters, from the `used` sightings and an independent prior on that step."""

    def follow(self, used: Array, step: Array) -> float:
        """Bring all else that it estimates into line with the step. Returns the largest change, in noise sigmas."""
