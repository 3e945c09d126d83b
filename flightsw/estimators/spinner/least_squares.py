"""Foudriat's limited-memory least squares.

The covariance holds the last `length` sightings: each new one is added and the oldest removed. The
state is corrected with the residuals of those two and of a few in between, found by integrating back.
"""

from dataclasses import dataclass
from typing import Any, Literal

from flightsw import plugin as p
from flightsw.checks import within
from flightsw.estimators.spinner.sighting_filter import (
    FilterOptions,
    apply_shift,
    correct,
    is_charted,
    is_usable,
    predict,
    sighting_estimator,
    whiten,
)
from flightsw.kernels.linalg import clamp, fill, inner, set_diagonal, store
from flightsw.kernels.random import uniform
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.square_root import apply_row, project_row
from flightsw.models.spinner import propagate
from flightsw.records import REAL, Record

_MOST_BETWEEN = 64


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    """`between` sightings are picked at even spacing, each moved at random within `span` places,
    or else at random from the whole window. The oldest is not removed if it holds more
    than the share `guard` of what is known along its row.
    """

    length: int = 200
    between: int = 5
    picking: Literal["spaced", "random"] = "spaced"
    span: int = 8
    guard: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "length", 2, 100_000)
        within(self, "between", 0, min(_MOST_BETWEEN, self.length - 1))
        within(self, "span", 0, 100_000)
        within(self, "guard", 0, 0.999)

    @property
    def looks_back(self) -> int:
        return self.length

    def own_state(self, n: int) -> dict[str, Any]:
        looking_back = {"past_ns": "i8", "past": (REAL, n), "pull": (REAL, n), "transition": (REAL, n, n)}
        return {"random": ("u4", 1), "seen": "i8", **looking_back}

    def own_settings(self, vehicle: p.Vehicle) -> dict[str, Any]:
        return {"seed": vehicle.flight.seed, "at_random": self.picking == "random"}


@p.kernel
def _start(state: Record, settings: Record) -> None:
    state.random[0] = settings.seed & 0xFFFFFFFF
    state.seen = 0


@p.entry
def _visit(bus: Record, state: Record, settings: Record, number: int, age: int) -> bool:
    """Integrate the copy back to an earlier sighting, and add its row times its residual to `state.pull`."""
    if not (0 < age <= state.seen and is_usable(bus, number - age)):
        return False
    sighting = ring_entry(bus.chart, number - age)
    propagate(settings.model, state.past_ns, sighting.time_ns, state.past, state.transition, state.rk4)
    state.past_ns = sighting.time_ns
    residual = whiten(sighting, state, settings, state.past, state.transition)
    for i in range(p.shape(state.x)[0]):
        state.pull[i] += state.row[i] * residual
    return True


@p.kernel
def _look_back(bus: Record, state: Record, settings: Record, number: int) -> bool:
    """Visit the sightings in between, and last the oldest. True if that one could be used."""
    between = clamp(settings.between, 0, _MOST_BETWEEN)
    remaining = 1.0
    for j in range(1, between + 1):
        draw = uniform(state.random)
        if settings.at_random:
            # The least of the draws still to come, so that they arrive in order with no sorting.
            remaining *= (1.0 - draw) ** (1.0 / (between - j + 1))
            age = 1 + int((1.0 - remaining) * (settings.length - 1))
        else:
            age = j * settings.length // (between + 1) + int(settings.span * (draw - 0.5))
        _visit(bus, state, settings, number, age)
    return _visit(bus, state, settings, number, settings.length)


@p.kernel
def _add_pull(state: Record) -> None:
    """shift += P pull."""
    n = p.shape(state.x)[0]
    for j in range(n):
        along = 0.0
        for i in range(n):
            along += state.root[i, j] * state.pull[i]
        for i in range(n):
            state.shift[i] += state.root[i, j] * along


@p.kernel
def _remove_row(state: Record, guard: float) -> None:
    """Take `state.row` out of the covariance, and make `state.shift` what the wider covariance asks for."""
    one = state.root.dtype.type(1)
    share = project_row(state.root, state.row, state.work)
    if share <= guard:
        apply_row(state.root, state.work, one, one - share, -one)
        step = inner(state.row, state.shift) / (1.0 - share)
        for i in range(p.shape(state.x)[0]):
            state.shift[i] += state.work[1, i] * step


@p.kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    """The report's x += P sum(v y), with the newest term from Potter's gain: P v cancels badly in float32."""
    sighting = ring_entry(bus.chart, number)
    predict(sighting, state, settings)
    status = correct(sighting, state, settings)
    sigma = state.sigma
    fill(state.pull, 0.0)
    state.past_ns = sighting.time_ns
    store(state.past, state.x)
    set_diagonal(state.transition, 1.0)
    reached_oldest = _look_back(bus, state, settings, number)
    _add_pull(state)
    if reached_oldest:
        _remove_row(state, settings.guard)
    elif settings.length <= state.seen and not is_charted(bus, number - settings.length):
        # A burst of newer sightings has taken its place.
        p.raise_event(bus, p.Event.NOTHING_FORGOTTEN, p.Reason.TOO_MANY, 1.0)
    apply_shift(state.x, state.shift)
    state.sigma = sigma
    state.seen += 1
    return status


step = sighting_estimator(Options, _absorb, _start)
