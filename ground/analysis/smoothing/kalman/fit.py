"""The smoothed track of one arc under a plan: which readings count, and where the gyro is not believed."""

from typing import Final

import numpy as np

from flightsw.records import Array
from ground.analysis.smoothing.arc import Arc
from ground.analysis.smoothing.kalman.backward import fill_residuals, improve
from ground.analysis.smoothing.kalman.forward import follow
from ground.analysis.smoothing.kalman.problem import GATED, LEFT_OUT, USED, Problem, Work

_MOST_ITERATIONS: Final = 25
_MOST_SCREENINGS: Final = 3
# A step leaves an error of about its square, which must be this small a share of the best axis's sigma.
_SETTLED: Final = 0.02


class KalmanFit:
    """`track`, `sigmas`, `steps` and `unsettled` have a row for each sample, and `residuals` one for each reading."""

    def __init__(self, arc: Arc, problem: Problem) -> None:
        self.arc, self.problem = arc, problem
        self.work = Work.of_size(len(problem.prior))
        self.track = np.zeros((len(arc.samples), len(problem.first)))
        self.residuals = np.zeros((len(arc.readings), 3), "f4")
        self.sigmas: Array = np.zeros(0)
        self.steps: Array = np.zeros(0)
        self.iterations = self.starts = 0

    @property
    def used(self) -> Array:
        return np.asarray(self.problem.fates == USED)

    @property
    def squares(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.residuals, self.residuals, dtype=float))

    def head(self, count: int) -> "KalmanFit":
        """A fit of the first `count` samples, which shares this one's plan and start."""
        arc = self.arc.head(count)
        return KalmanFit(
            arc, self.problem._replace(samples=arc.samples, fates=self.problem.fates[: len(arc.readings)].copy())
        )

    def filter(self) -> float:
        """Make the track anew, by a filter. Returns minus twice the log likelihood."""
        self.starts += 1
        cost = follow(self.problem, self.track, np.zeros_like(self.work.noise), self.work)
        fill_residuals(self.problem, self.track, self.residuals, self.work)
        return cost

    def smooth(self) -> None:
        """Iterate from the present track. Readings that the filter refused are judged again with hindsight."""
        fates = self.problem.fates
        for screenings_left in reversed(range(_MOST_SCREENINGS)):
            self._settle()
            fill_residuals(self.problem, self.track, self.residuals, self.work)
            judged = np.where(self.squares <= self.problem.model["gate"], USED, GATED)
            changed = (judged != fates) & (fates != LEFT_OUT)
            if not changed.any() or not screenings_left:
                break
            fates[changed] = judged[changed]

    def _settle(self) -> None:
        for _ in range(_MOST_ITERATIONS):
            self.iterations += 1
            self.sigmas = self.steps = np.zeros(0)  # Not to hold two of each.
            self.sigmas, moved, self.steps = improve(self.problem, self.track, self.work)
            self.unsettled = ~(np.square(moved) <= _SETTLED * self.sigmas[:, -3:].min(axis=1) + 1e-18)
            if not self.unsettled.any() or not np.isfinite(moved).all():
                break
