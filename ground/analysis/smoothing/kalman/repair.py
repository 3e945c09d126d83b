"""Edit an arc's plan until its readings agree, or nothing more can be explained.

Gross faults need the search, whose filters are never led astray by them. What is left is small enough for the
smoother's own tests, which are the most powerful: a step in the attitude or the bias, or a sensor's residuals.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Final, Literal

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.screening.misfits import BURST, SIGNIFICANT, UNDERSTATED, misfits, white_scatter
from ground.analysis.screening.signs import covered, runs
from ground.analysis.smoothing.kalman.fit import KalmanFit
from ground.analysis.smoothing.kalman.models import LOST_VARIANCE
from ground.analysis.smoothing.kalman.problem import GATED, LEFT_OUT, USED
from ground.analysis.smoothing.kalman.rates import Rates, RateStep
from ground.analysis.smoothing.kalman.search import fault_modes, likeliest_modes
from ground.analysis.smoothing.kalman.start import find_start

# The times, in epochs, over which the gyro is still believed at each level of doubt.
_MEMORIES: Final = np.array([10, 2.5, 0.6, 0.15, 0.04])
_DENSE: Final = 0.4  # the share of its readings that a fault spoils, at least
_MARGIN: Final = 2  # epochs or readings, to each side of a fault
_REJOIN: Final = 10  # readings that may agree by chance within one fault
_WIDE_BIAS: Final = 0.02  # rad/s
# The mean chi-square of a step in the attitude, over its expected value: to begin widening the gyro's noise, to go on,
# and beyond which it is no jitter. It must also cross its median often, which one fault's shadow does not.
_JITTER_LIMITS: Final = (2.0, 1.2, 1.2, 1.2)
_MOST_JITTER: Final = 8.0
_STEADY: Final = 20
_MOST_RESCALINGS: Final = 3
_MOST_ROUNDS: Final = 6
_TRIAL: Final = 200  # epochs in which a step in the bias must show
_APART: Final = 1000  # epochs between faults that are mended in one round
_AS_LIKELY: Final = 12.0  # chi-square within which a step may lie elsewhere
_ROOM: Final = 3.0  # times a step's likeliest size


@dataclass(frozen=True, order=True)
class Suspect:
    """Samples `first` up to `stop`. A `misfit` is of the readings of a `device`, and a step has an `amount`."""

    square: float
    kind: Literal["misfit", "attitude", "drift"]
    first: int
    stop: int
    device: int = -1
    amount: float = 0.0


@dataclass
class Repair:
    """`finest` is the device that knows the attitude best. `scatter` has the factor by which a device's variance
    was understated, and `jitter` the gyro's.

    `bias_steps` have been taken out of the samples' rates. `left` are the suspects that no edit explained.
    """

    fit: KalmanFit
    rates: Rates
    bias_steps: list[RateStep] = field(default_factory=list)
    scatter: dict[int, float] = field(default_factory=dict)
    jitter: float = 1.0
    left: list[Suspect] = field(default_factory=list)

    def __post_init__(self) -> None:
        arc = self.fit.arc
        self.device = arc.readings["sensor"].astype("i2")
        self.sample = np.repeat(np.arange(len(arc.samples), dtype="i4"), arc.samples["stop"] - arc.samples["first"])
        self._find_epochs()

    def _find_epochs(self) -> None:
        """An epoch ends at a reading of the finest device, or while that is silent at any other's."""
        arc = self.fit.arc
        self.information = information = arc.reading_information()
        self.finest = int(np.bincount(self.device, information).argmax())
        own = np.unique(self.sample[self.device == self.finest])
        self.period = float(np.median(np.diff(arc.time_ns[own])) / NANOSECONDS) if len(own) > 1 else arc.duration
        self._variance = len(own) / information[self.device == self.finest].sum()
        read = np.flatnonzero(arc.samples["stop"] > arc.samples["first"])
        latest = own[np.maximum(np.searchsorted(own, read, "right") - 1, 0)]
        waited = np.abs(arc.time_ns[read] - arc.time_ns[latest]) / NANOSECONDS / self.period
        standing_in = (waited > 1.5) & (np.diff(np.floor(waited), prepend=-1) != 0)
        self.edges = np.unique(np.concatenate([[0, len(arc.samples)], own + 1, read[standing_in] + 1]))

    def widened(self, first: int, stop: int, epochs: int = _MARGIN) -> tuple[int, int]:
        """A range of samples, with more epochs to each side."""
        at = np.searchsorted(self.edges, first, "right") - 1 - epochs, np.searchsorted(self.edges, stop) + epochs
        earlier, later = self.edges[np.clip(at, 0, len(self.edges) - 1)]
        return max(int(earlier) - 1, 0), int(later)

    def rows(self, device: int, first: int = 0, stop: int | None = None) -> Array:
        """The device's readings in a range of samples."""
        begin, end = np.searchsorted(self.sample, [first, len(self.fit.track) if stop is None else stop])
        return np.asarray(begin + np.flatnonzero(self.device[begin:end] == device))

    @property
    def devices(self) -> range:
        return range(len(self.fit.arc.sensors))

    def run(self, mending: bool) -> None:
        fit, problem = self.fit, self.fit.problem
        find_start(fit)
        fit.filter()
        if not (mending and self._locked_out()):
            fit.smooth()
            if mending and not problem.model["rigid"]:
                self._allow_for_jitter()
            # Where errors are seen not to be white, the tests' tails are heavier too.
            least = SIGNIFICANT * min(self.jitter, UNDERSTATED)
            self.left = self._worst_apart(s for s in self._suspects() if s.square > least)
            if not (mending and (self.left or self._understated() or fit.unsettled.any())):
                return
        problem.model["white"] /= self.jitter
        self.jitter = 1.0
        self._weigh_noise()
        self._take_out_bias_steps()
        stated = problem.prior.copy()
        self._try_prior(np.maximum(problem.prior, _WIDE_BIAS**2 * (np.arange(len(problem.prior)) < 3)), 0.0)
        self._search()
        self._try_prior(stated, SIGNIFICANT / 2)
        self._drop_needless_restarts()
        fit.filter()
        self._readmit_outliers()
        self.mend()

    def mend(self) -> None:
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            self.fit.filter()
            self.fit.smooth()
            self.left = self._worst_apart(self._suspects())
            if not self.left or not rounds_left:
                return
            for suspect in self.left:
                self._allow_for(suspect)

    def _allow_for_jitter(self) -> None:
        """A real body shakes more than a slow gyro shows. If that is mild and steady, it counts as noise."""
        for least in _JITTER_LIMITS:
            squares = self.fit.steps["square"][:, 0]
            middle = np.median(squares)
            excess = float(middle / chdtri(3, 0.5))
            if not (least < excess < _MOST_JITTER and len(runs(squares > middle)) > _STEADY):
                return
            self.jitter *= excess
            self.fit.problem.model["white"] *= excess
            self.fit.smooth()

    def _locked_out(self) -> bool:
        refused = self.fit.problem.fates == GATED
        return any((np.diff(runs(refused[self.device == device])) >= BURST).any() for device in self.devices)

    def _white_scatter(self, device: int) -> float:
        rows = (self.device == device) & (self.fit.problem.fates != LEFT_OUT)
        return white_scatter(self.fit.residuals[rows], int(self.fit.arc.sensors["freedom"][device]))

    def _understated(self) -> list[int]:
        return [device for device in self.devices if self._white_scatter(device) > UNDERSTATED]

    @contextmanager
    def _lenient(self, loose: float) -> Iterator[None]:
        """With every reading taken, and the gyro in some doubt throughout."""
        model, plan = self.fit.problem.model, self.fit.problem.plan
        gate, model["gate"], plan["loose"] = model["gate"].copy(), np.inf, loose
        yield
        model["gate"], plan["loose"] = gate, 0

    def compromise(self) -> None:
        """Where leaving a device out has left no attitude at all, the best guess takes everything in."""
        self.fit.problem.fates[:], self.fit.problem.plan["restart"] = USED, 0
        with self._lenient(self._levels()[0]):
            self.fit.filter()
            self.fit.smooth()

    def _levels(self) -> Array:
        return np.unique(np.minimum(self._variance / _MEMORIES**4, LOST_VARIANCE) / self.period**3)

    def _weigh_noise(self) -> None:
        """Noise that is understated would pass for a string of faults."""
        fit = self.fit
        with self._lenient(self._levels()[0]):
            fit.filter()
            suspected = self._understated()
            # A filter follows a sensor that it overrates, and so hides some of its noise.
            for _ in range(_MOST_RESCALINGS if suspected else 0):
                for device in suspected:
                    factor = self._white_scatter(device)
                    self.scatter[device] = self.scatter.get(device, 1.0) * factor
                    fit.arc.sensors["whitening"][device] /= np.sqrt(factor)
                fit.filter()
        if suspected:
            self._find_epochs()

    def _try_prior(self, prior: Array, favour: float) -> None:
        """Take it, unless it costs `favour` more than the present one. A bias may be far beyond its stated sigma."""
        fit, parts = self.fit, (self.fit.problem.prior, self.fit.problem.start, self.fit.problem.start_variance)
        if not np.array_equal(prior, parts[0]):
            cost, kept = fit.filter(), [part.copy() for part in parts]
            parts[0][:] = prior
            find_start(fit)
            if not fit.filter() < cost + favour:
                for part, values in zip(parts, kept, strict=True):
                    part[:] = values

    def _take_out_bias_steps(self) -> None:
        """A step in the gyro's readings that the other sensors deny is in its bias, and its size is then known."""
        samples, loose, steps = self.fit.problem.samples, self.fit.problem.plan["loose"], self.rates.steps
        for step, until in zip(steps, [*(step.sample for step in steps[1:]), len(samples) - 1], strict=False):
            head, before = self.fit.head(min(until + 1, self.widened(0, step.sample, _TRIAL)[1])), step.sample - 1
            cost = head.filter()
            samples["gyro"][step.sample :] -= step.size
            loose[before] = (_ROOM * step.sigma) ** 2 / max(samples["dt"][before], self.rates.interval)
            if head.filter() < cost - SIGNIFICANT / 2:
                self.bias_steps.append(step)
            else:
                samples["gyro"][step.sample :] += step.size
                loose[before] = 0

    def _search(self) -> None:
        problem, edges = self.fit.problem, self.edges
        modes = likeliest_modes(problem, edges, fault_modes(len(self.devices), self._levels()), self.fit.work)
        # A fault begins some while before the search can tell.
        loose = np.repeat(maximum_filter1d(modes["loose"], _MARGIN + 1, origin=-1), np.diff(edges))
        problem.plan["loose"][:-1] += loose[1:]
        problem.plan["restart"][np.maximum(edges[runs(modes["restart"] > 0)[:, 0]] - 1, 0)] = 1
        for device in self.devices:
            rows = self.rows(device)
            ignored = modes["ignored"][np.searchsorted(edges, self.sample[rows], "right") - 1] >> device & 1 > 0
            spans = runs(ignored, _REJOIN)
            bursts = spans[np.diff(spans)[:, 0] >= BURST]
            problem.fates[rows[covered(bursts + [-_MARGIN, _MARGIN], len(rows))]] = LEFT_OUT
            # Alone, a wild reading that comes first would pass the gate.
            if ignored[:1].any():
                problem.fates[rows[: runs(ignored)[0, 1]]] = LEFT_OUT

    def _readmit_outliers(self) -> None:
        """A few outliers close together are no fault, and the gate deals with them."""
        fates, squares = self.fit.problem.fates, self.fit.squares / self.fit.arc.freedom
        for device in self.devices:
            own = self.rows(device)
            for first, stop in runs(fates[own] == LEFT_OUT):
                rows = own[first:stop]
                wild = squares[rows] > self.fit.problem.model["gate"] / self.fit.arc.freedom[rows]
                if 0 < wild.mean() < _DENSE and squares[rows[~wild]].mean() < UNDERSTATED:
                    fates[rows] = np.where(wild, LEFT_OUT, USED)

    def _drop_needless_restarts(self) -> None:
        """The search cannot look past a fault for its first attitude, but a filter that knows the plan can."""
        restart, cost = self.fit.problem.plan["restart"], self.fit.filter()
        for k in np.flatnonzero(restart)[:_MOST_ROUNDS]:
            restart[k] = 0
            without = self.fit.filter()
            restart[k], cost = without > cost, min(cost, without)

    def _suspects(self) -> Iterator[Suspect]:
        fit, arc = self.fit, self.fit.arc
        for index, sensor in enumerate(arc.sensors):
            rows = np.flatnonzero((self.device == index) & (fit.problem.fates == USED))
            for misfit in misfits(fit.residuals[rows], int(sensor["freedom"])):
                first, last = self.sample[rows[[misfit.first, misfit.stop - 1]]].tolist()
                yield Suspect(misfit.square, "misfit", first, last + 1, index)
        kinds: tuple[Literal["attitude", "drift"], ...] = ("attitude", "drift")
        for i, kind in enumerate(kinds):
            squares = fit.steps["square"][:, i]
            squares = squares / np.clip(np.median(squares) / chdtri(3, 0.5), 1, UNDERSTATED)
            for first, stop in runs(squares > SIGNIFICANT - _AS_LIKELY):
                peak = first + int(squares[first:stop].argmax())
                if squares[peak] > SIGNIFICANT:
                    near = first + np.flatnonzero(squares[first:stop] > squares[peak] - _AS_LIKELY)
                    amount = float(fit.steps["amount"][peak, i])
                    yield Suspect(float(squares[peak]), kind, int(near[0]), int(near[-1]) + 1, amount=amount)

    def _worst_apart(self, suspects: Iterable[Suspect]) -> list[Suspect]:
        """One fault fails many tests around it, and fails worst the one that describes it."""
        taken, chosen = np.zeros(len(self.fit.track), bool), []
        for suspect in sorted(suspects, reverse=True):
            if not taken[suspect.first : suspect.stop].any():
                chosen.append(suspect)
                taken[slice(*self.widened(suspect.first, suspect.stop, _APART))] = True
        return chosen

    def _allow_for(self, suspect: Suspect) -> None:
        problem, span = self.fit.problem, slice(suspect.first, suspect.stop)
        if suspect.kind == "misfit":
            margin = (suspect.stop - suspect.first) // 4 + 1
            problem.fates[self.rows(suspect.device, suspect.first - margin, suspect.stop + margin)] = LEFT_OUT
        elif suspect.kind == "attitude":
            problem.plan["jolt"][span] += min((_ROOM * suspect.amount) ** 2, LOST_VARIANCE) / (span.stop - span.start)
        else:
            problem.plan["loose"][span] += (_ROOM * suspect.amount) ** 2 / problem.samples["dt"][span].sum()
