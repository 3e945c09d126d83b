"""Gauss-Newton on one arc, and the cold start that keeps it out of false minima."""

import math
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from flightsw.records import Array
from ground.smoothing import sweeps
from ground.smoothing.arc import Arc
from ground.smoothing.constraint import constrained_weight
from ground.smoothing.settings import SmoothSettings

MISFIT_RATIO: Final = 1.5
"""A residual ratio above this means a false minimum, or a model that does not fit."""

_TOLERANCE: Final = 1e-9  # relative change in the cost
_ROUGH_TOLERANCE: Final = 1e-3
_MOST_ITERATIONS: Final = 100
_MOST_HALVINGS: Final = 20
_MOST_SCREENINGS: Final = 5
_NEIGHBOURS: Final = 32  # readings, whose median says how large a residual is usual there
_UNOBSERVED: Final = 1e-13  # of the largest eigenvalue of a Hessian scaled to a unit diagonal
_TYPICAL_AVERAGE: Final = 60.0  # intervals
_SHORTEST_AVERAGE: Final = 0.03


@dataclass(frozen=True)
class _Start:
    """A first attitude, the lag of the filter that makes the guess, and how much stiffer the first fit is."""

    q: tuple[float, float, float, float]
    lag: float
    stiffening: float


# Slow filters and stiff first fits suit one noisy vector, and quick ones an agile vehicle with no gyro.
_STARTS: Final = (
    _Start((0.0, 0.0, 0.0, 1.0), 15.0, 100.0),
    _Start((1.0, 0.0, 0.0, 0.0), 0.1, 1.0),
    _Start((0.0, 1.0, 0.0, 0.0), 15.0, 100.0),
    _Start((0.0, 0.0, 1.0, 0.0), 15.0, 1e4),
    _Start((0.5, 0.5, 0.5, 0.5), 1.0, 100.0),
    _Start((0.5, -0.5, -0.5, 0.5), 15.0, 1e4),
    _Start((-0.5, 0.5, -0.5, 0.5), 15.0, 100.0),
    _Start((-0.5, -0.5, 0.5, 0.5), 1.0, 1.0),
)


@dataclass(frozen=True)
class Fit:
    """`squares` are the readings' whitened residuals, squared. In `cost`, one that is not `used` counts as the gate."""

    track: Array
    weight: float
    used: Array
    squares: Array
    cost: float
    ratio: float
    converged: bool = False


class Solver:
    def __init__(self, arc: Arc, settings: SmoothSettings) -> None:
        self._arc, self._settings = arc, settings
        self._memory = float(settings.order - 1)
        self._gains = np.zeros(len(arc.samples), sweeps.GAIN)
        self._free = np.repeat([settings.first_attitude is None, settings.first_rate is None], 3)
        self.iterations = self.starts = 0

    def weight_for(self, seconds: float) -> float:
        """The weight that averages the readings over about this long."""
        return float(self._arc.information / self._arc.duration * seconds ** (2 * self._settings.order))

    def _stiffness(self, weight: float) -> Array:
        dt = self._arc.samples["dt"][:-1]
        return np.append(0.0, weight / dt) if self._memory else weight * np.append(dt, dt[-1])

    def _assess(self, track: Array, weight: float, used: Array) -> Fit:
        arc, squares = self._arc, np.empty(len(used))
        sweeps.residual_squares(arc.samples, arc.readings, arc.sensors, track, squares)
        misfit = float(squares.sum(where=used))
        left_out = np.count_nonzero(~used) * self._settings.gate**2
        cost = 0.5 * (misfit + left_out) + sweeps.model_cost(track, self._stiffness(weight), self._memory)
        return Fit(track, weight, used, squares, cost, misfit / int(arc.freedom.sum(where=used)))

    def _sweep_back(self, fit: Fit) -> tuple[Array, Array, bool]:
        """The first state's covariance and step, and whether the readings determine all of it."""
        arc, stiffness = self._arc, self._stiffness(fit.weight)
        aa, ab, bb, ha, hb = sweeps.backward(
            arc.samples, arc.readings, arc.sensors, fit.used, fit.track, stiffness, self._memory, self._gains
        )
        hessian = np.block([[np.array(aa), np.array(ab)], [np.transpose(ab), np.array(bb)]])
        covariance, free = np.zeros((6, 6)), np.ix_(self._free, self._free)
        if not np.isfinite(hessian).all():
            return covariance, np.zeros(6), False
        sizes = np.sqrt(np.repeat(np.maximum([np.trace(aa), np.trace(bb)], np.finfo(float).tiny), 3))
        values, vectors = np.linalg.eigh((hessian / sizes / sizes[:, None])[free])
        seen = values > _UNOBSERVED * values.max(initial=0)
        directions = vectors[:, seen] / sizes[self._free, None]
        covariance[free] = directions / values[seen] @ directions.T
        return covariance, -covariance @ np.append(ha, hb), bool(seen.all())

    def _descend(self, track: Array, weight: float, used: Array, tolerance: float) -> Fit:
        fit, stiffness = self._assess(track, weight, used), self._stiffness(weight)
        for _ in range(_MOST_ITERATIONS):
            self.iterations += 1
            _, first, _ = self._sweep_back(fit)
            new, negligible = np.empty_like(track), tolerance * max(fit.cost, 1.0)
            for halvings in range(_MOST_HALVINGS):
                sweeps.forward(
                    self._arc.samples, fit.track, stiffness, self._memory, self._gains, first, 0.5**halvings, new
                )
                tried = self._assess(new, weight, used)
                if tried.cost < fit.cost + negligible:
                    break
            else:
                return fit
            if tried.cost > fit.cost - negligible:
                return replace(tried if tried.cost < fit.cost else fit, converged=True)
            fit = tried
        return fit

    def _believable(self, squares: Array) -> Array:
        """A reading is left out if it is beyond the gate and stands out from its neighbours.

        A whole stretch of large residuals is the fit's fault, and leaving it out would hide that.
        """
        limit = self._settings.gate**2
        if squares.max() <= limit:
            return np.ones(len(squares), bool)
        each = np.pad(squares / self._arc.freedom, (0, -len(squares) % _NEIGHBOURS), "symmetric")
        usual = np.repeat(np.median(each.reshape(-1, _NEIGHBOURS), axis=1), _NEIGHBOURS)[: len(squares)]
        return (squares <= limit * np.maximum(usual, 1)) | (squares == squares.min())  # type: ignore[no-any-return]

    def refine(self, track: Array, weight: float, used: Array) -> Fit:
        """The nearest minimum, without the outliers."""
        for _ in range(_MOST_SCREENINGS):
            fit = self._descend(track, weight, used, _TOLERANCE)
            track, used = fit.track, self._believable(fit.squares)
            if np.array_equal(used, fit.used):
                break
        return fit

    def _from(self, start: _Start, weight: float) -> Fit:
        arc, settings = self._arc, self._settings
        self.starts += 1
        track, used = np.zeros(len(arc.samples), sweeps.STATE), np.ones(len(arc.readings), bool)
        q = settings.first_attitude or start.q
        track["q"][0] = np.divide(q, math.hypot(*q))
        if settings.first_rate is not None:
            track["b"][0] = settings.first_rate - arc.samples["gyro"][0]
        sweeps.guess(arc.samples, arc.readings, arc.sensors, used, start.lag, self._free, track)
        if start.stiffening > 1 and settings.order == 2:
            track = self._descend(track, weight * start.stiffening, used, _ROUGH_TOLERANCE).track
        return self.refine(track, weight, used)

    def cold_start(self, weight: float) -> Fit:
        """The best minimum that the starts lead to. They stop at the first that fits the readings."""
        best = self._from(_STARTS[0], weight)
        for start in _STARTS[1:]:
            if best.ratio <= MISFIT_RATIO:
                break
            best = min(best, self._from(start, weight), key=lambda fit: fit.cost)
        return best

    def constrained(self, earlier: Fit | None = None) -> tuple[Fit, bool]:
        """The fit whose residual ratio is 1, and True; or the nearest to that, and False."""
        interval = self._arc.duration / len(self._arc.samples)
        start = self.weight_for(min(_TYPICAL_AVERAGE * interval, self._arc.duration))
        latest = earlier or self.cold_start(start)

        def ratio_at(weight: float) -> float:
            nonlocal latest
            misfitted = latest.ratio > MISFIT_RATIO and weight < latest.weight
            latest = self.refine(latest.track, weight, latest.used)
            if misfitted:
                # A model that was too stiff for the motion may have wound the track round.
                latest = min(latest, self._from(_STARTS[1], weight), key=lambda fit: fit.cost)
            return latest.ratio

        limits = self.weight_for(_SHORTEST_AVERAGE * interval), self.weight_for(self._arc.duration)
        weight, has_root = constrained_weight(ratio_at, latest.weight, *limits)
        return self.refine(latest.track, weight, latest.used), has_root

    def sigmas(self, fit: Fit) -> Array | None:
        """Of the attitude and the rate correction (n, 6), if the model error is white; None if not all is observed."""
        covariance, _, observed = self._sweep_back(fit)
        if not observed:
            return None
        diagonal = np.empty((len(fit.track), 6))
        stiffness = self._stiffness(fit.weight)
        sweeps.variances(self._arc.samples, fit.track, stiffness, self._memory, self._gains, covariance, diagonal)
        return np.sqrt(np.maximum(diagonal, 0))
