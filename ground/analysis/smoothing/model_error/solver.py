"""Gauss-Newton on one arc, and the cold start that keeps it out of false minima."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Final, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flightsw.devices import Quadruple, Triple
from flightsw.records import Array
from ground.analysis.smoothing.arc import Arc
from ground.analysis.smoothing.model_error import sweeps
from ground.analysis.smoothing.model_error.constraint import constrained_weight
from ground.data.errors import InputError
from ground.scenario.smooth import SmoothSettings

MISFIT_RATIO: Final = 1.5
"""A residual ratio above this means a false minimum, or a model that does not fit."""
# A false minimum can spoil one stretch of an arc and leave the whole arc's ratio well below that.
TRUSTED_RATIO: Final = 1.1
_TRUSTED_LOCAL_RATIO: Final = 2.0
_STRETCH: Final = 100  # readings
_HEAD_SHARE: Final = 4
_SHORTEST_HEAD: Final = 30  # readings

_TOLERANCE: Final = 1e-9  # relative change in the cost
_ROUGH_TOLERANCE: Final = 1e-3
_MOST_ITERATIONS: Final = 100
_MOST_HALVINGS: Final = 20
_MOST_SCREENINGS: Final = 5
_NEIGHBOURS: Final = 4  # readings on each side, whose median says how large a residual is usual there
_UNOBSERVED: Final = 1e-13  # of the largest eigenvalue of a Hessian scaled to a unit diagonal
_TYPICAL_AVERAGE: Final = 60.0  # intervals
_SHORTEST_AVERAGE: Final = 0.03
_MOST_FOLLOWED: Final = 0.8
_WEIGHT_STEP: Final = 4.0
_MOST_WEIGHT_STEPS: Final = 30
_FLAT: Final = 1e-3


@dataclass(frozen=True)
class _Start:
    """A first attitude, the lag of the filter that makes the guess, and how much stiffer the first fit is."""

    q: Quadruple
    lag: float
    stiffening: float
    b: Triple = (0.0, 0.0, 0.0)


# Slow filters and stiff first fits suit one noisy vector, and quick ones an agile vehicle with no gyro.
_STARTS: Final = (
    _Start((0.0, 0.0, 0.0, 1.0), 15.0, 100.0),
    _Start((1.0, 0.0, 0.0, 0.0), 1e-4, 1.0),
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
        self._information = arc.reading_information().sum()
        self._gains = np.zeros(len(arc.samples), sweeps.GAIN)
        self._free = np.repeat([settings.first_attitude is None, settings.first_rate is None], 3)
        self.iterations = self.starts = 0

    def weight_for(self, seconds: float) -> float:
        """The weight that averages the readings over about this long."""
        return float(self._information / self._arc.duration * seconds ** (2 * self._settings.order))

    def _stiffness(self, weight: float) -> Array:
        dt = self._arc.samples["dt"][:-1]
        return np.append(0.0, weight / dt) if self._memory else weight * np.append(dt, dt[-1])

    def _assess(self, track: Array, weight: float, used: Array) -> Fit:
        if not used.any():
            raise InputError(f"smooth.gate is {self._settings.gate:g} sigma, which leaves out every reading")
        arc, squares = self._arc, np.empty(len(used))
        sweeps.residual_squares(arc.samples, arc.readings, arc.sensors, track, squares)
        misfit = float(squares.sum(where=used))
        left_out = int(np.count_nonzero(~used)) * self._settings.gate**2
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

    def _descend(self, track: Array, weight: float, used: Array, tolerance: float, thorough: bool) -> Fit:
        """Unless `thorough`, little effort goes into a track that does not fit the readings anyway."""
        fit, stiffness = self._assess(track, weight, used), self._stiffness(weight)
        for _ in range(_MOST_ITERATIONS):
            self.iterations += 1
            _, first, _ = self._sweep_back(fit)
            new = np.empty_like(track)
            negligible = max(fit.cost, 1.0) * (tolerance if thorough or fit.ratio <= MISFIT_RATIO else _ROUGH_TOLERANCE)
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
        believed = squares <= limit
        # Order 1 drags the ends of the track towards rest, so their readings are judged by themselves.
        ends: Literal["symmetric", "edge"] = "symmetric" if self._memory else "edge"
        for sensor in np.unique(self._arc.readings["sensor"][~believed]):
            rows = np.flatnonzero(self._arc.readings["sensor"] == sensor)
            each = np.pad(squares[rows] / self._arc.freedom[rows], _NEIGHBOURS, ends)
            doubted = ~believed[rows]
            usual = np.median(sliding_window_view(each, 2 * _NEIGHBOURS + 1)[doubted], axis=1)
            believed[rows[doubted]] = ~(squares[rows[doubted]] > limit * usual)
        return believed

    def _refine(self, track: Array, weight: float, used: Array, thorough: bool = False) -> Fit:
        """The nearest minimum, without the outliers."""
        for _ in range(_MOST_SCREENINGS):
            fit = self._descend(track, weight, used, _TOLERANCE, thorough)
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
        track["b"][0] = start.b if settings.first_rate is None else settings.first_rate - arc.samples["gyro"][0]
        sweeps.guess(arc.samples, arc.readings, arc.sensors, used, start.lag, self._free, track)
        if start.stiffening > 1 and settings.order == 2:
            track = self._descend(track, weight * start.stiffening, used, _ROUGH_TOLERANCE, False).track
        return self._refine(track, weight, used)

    def _trusted(self, fit: Fit) -> bool:
        each = (fit.squares / self._arc.freedom)[fit.used]
        firsts = np.arange(0, max(len(each) - _STRETCH, 0) + 1, _STRETCH)
        stretches = np.add.reduceat(each, firsts) / np.diff(firsts, append=len(each))
        return bool(fit.ratio <= TRUSTED_RATIO and stretches.max() <= _TRUSTED_LOCAL_RATIO)

    def _further_starts(self, weight: float) -> Iterator[_Start]:
        yield _STARTS[1]
        # A short arc has fewer false minima, and its rate keeps the filter from drifting into one of the whole arc's.
        head = self._arc.head(len(self._arc.samples) // _HEAD_SHARE)
        if len(head.readings) >= _SHORTEST_HEAD:
            track = Solver(head, self._settings).cold_start(weight, thorough=False).track
            yield replace(_STARTS[0], q=tuple(track["q"][0]), b=tuple(np.median(track["b"], axis=0)))
        yield from _STARTS[2:]

    def cold_start(self, weight: float, thorough: bool = True) -> Fit:
        """The best minimum that the starts lead to. They stop at the first that fits the readings."""
        best, starts = self._from(_STARTS[0], weight), self._further_starts(weight)
        while not self._trusted(best) and (start := next(starts, None)):
            best = min(best, self._from(start, weight), key=lambda fit: fit.cost)
        return self._refine(best.track, weight, best.used, True) if thorough and best.ratio > MISFIT_RATIO else best

    def constrained(self, earlier: Fit | None = None) -> tuple[Fit, bool]:
        """The fit whose residual ratio is 1, and True; or the one that predicts best, and False."""
        interval = self._arc.duration / len(self._arc.samples)
        start = self.weight_for(min(_TYPICAL_AVERAGE * interval, self._arc.duration))
        latest = earlier or self.cold_start(start, thorough=False)

        def ratio_at(weight: float) -> float:
            nonlocal latest
            misfitted = weight < latest.weight and not (latest.ratio <= MISFIT_RATIO and latest.used.all())
            latest = self._refine(latest.track, weight, latest.used | misfitted)
            if misfitted:
                # A model that was too stiff for the motion may have wound the track round.
                latest = min(latest, self._from(_STARTS[1], weight), key=lambda fit: fit.cost)
            return latest.ratio

        limits = self.weight_for(_SHORTEST_AVERAGE * interval), self.weight_for(self._arc.duration)
        weight, has_root = constrained_weight(ratio_at, latest.weight, *limits)
        fit = self._refine(latest.track, weight, latest.used, thorough=True)
        return fit if has_root else self.cross_validated(fit), has_root

    def averaging_time(self, weight: float) -> float:
        return float((weight / self.weight_for(1.0)) ** (0.5 / self._settings.order))

    def _share_followed(self, weight: float) -> float:
        """About how much of the readings' freedom a fit takes up: a smoothing spline's, on each of three axes."""
        per_axis = self._arc.duration / self.averaging_time(weight) / 2 ** ((self._settings.order + 1) / 2)
        return float(3 * per_axis / self._arc.freedom.sum())

    def cross_validated(self, fit: Fit) -> Fit:
        """The nearest minimum of Craven and Wahba's generalised cross-validation, which needs no stated noise.

        The constraint forgets that a fit follows some of the noise, so its root is too stiff for an agile body.
        """

        def score(fit: Fit) -> float:
            share = self._share_followed(fit.weight)
            return fit.ratio / (1 - share) ** 2 if share < _MOST_FOLLOWED else math.inf

        while self._share_followed(fit.weight) >= _MOST_FOLLOWED:
            fit = self._refine(fit.track, fit.weight * 10, fit.used)
        for factor in (1 / _WEIGHT_STEP, _WEIGHT_STEP):
            best = fit
            for _ in range(_MOST_WEIGHT_STEPS):
                tried = self._refine(best.track, best.weight * factor, best.used)
                # While the model is too stiff to bend at all, a looser one scores the same.
                if score(tried) > score(best) * (1 + _FLAT * (1 if factor < 1 else -1)):
                    break
                best = tried
            if best is not fit:
                return best
        return fit

    def residuals(self, fit: Fit) -> Array:
        """Whitened, and in each sensor's axes."""
        arc, residuals = self._arc, np.empty((len(fit.used), 3), "f4")
        sweeps.fill_residuals(arc.samples, arc.readings, arc.sensors, fit.track, residuals)
        return residuals

    def sigmas(self, fit: Fit) -> Array | None:
        """Of the attitude and the rate correction (n, 6), if the model error is white; None if not all is observed."""
        covariance, _, observed = self._sweep_back(fit)
        if not observed:
            return None
        diagonal = np.empty((len(fit.track), 6))
        stiffness = self._stiffness(fit.weight)
        sweeps.variances(self._arc.samples, fit.track, stiffness, self._memory, self._gains, covariance, diagonal)
        return np.asarray(np.sqrt(np.maximum(diagonal, 0, out=diagonal), out=diagonal))
