"""Jazwinski's limited-memory filter.

A predictor that sees no sightings runs beside an extended Kalman filter. Every `length` sightings
its information is subtracted from the filter's, which leaves only what the last batch taught.
"""

from dataclasses import dataclass
from typing import Any

from flightsw import plugin as p
from flightsw.checks import within
from flightsw.estimators.spinner.sighting_filter import FilterOptions, apply_shift, correct, sighting_estimator
from flightsw.kernels.linalg import (
    cholesky,
    fill,
    matrix_product,
    matrix_vector,
    set_diagonal,
    solve_lower,
    solve_transposed,
    store,
    store_matrix,
)
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.square_root import triangularise
from flightsw.models.spinner import propagate
from flightsw.records import REAL, Record


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    length: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "length", 10, 1_000_000)

    def own_state(self, n: int) -> dict[str, Any]:
        square = dict.fromkeys(("transition", "product", "ratio", "predictor_root"), (REAL, n, n))
        # `lead` is the predictor's state, less the filter's.
        return {"batch": "i8", "predicting": "u1", "lead": (REAL, n), **square}


@p.kernel
def _start(state: Record, settings: Record) -> None:
    state.batch = state.predicting = 0
    fill(state.lead, 0.0)
    store_matrix(state.predictor_root, state.root)


@p.entry
def _forget(state: Record) -> int:
    """P = (P^-1 - Pp^-1)^-1 and x -= P Pp^-1 (xp - x), in coordinates that whiten the filter's P."""
    n = p.shape(state.x)[0]
    lower, ratio, kept, column = state.transition, state.ratio, state.product, state.gradient
    triangularise(lower, state.predictor_root)
    for j in range(n):
        for i in range(n):
            column[i] = state.root[i, j]
        solve_lower(lower, column)
        for i in range(n):
            ratio[j, i] = column[i]
    for i in range(n):
        for j in range(n):
            kept[i, j] = 1.0 if i == j else 0.0
            for k in range(n):
                kept[i, j] -= ratio[i, k] * ratio[j, k]
    status = cholesky(kept)
    if status != p.OK:
        return status
    solve_lower(lower, state.lead)
    matrix_vector(state.shift, ratio, state.lead)
    solve_lower(kept, state.shift)
    solve_transposed(kept, state.shift)
    for i in range(n):
        for j in range(n):
            state.x[i] -= state.root[i, j] * state.shift[j]
            column[j] = state.root[i, j]
        solve_lower(kept, column)
        for j in range(n):
            state.root[i, j] = column[j]
    return p.OK


@p.kernel
def _predict(sighting: Record, state: Record, settings: Record) -> None:
    """One transition matrix carries both, so that the predictor never knows more than the filter."""
    set_diagonal(state.transition, 1.0)
    propagate(settings.model, state.time_ns, sighting.time_ns, state.x, state.transition, state.rk4)
    matrix_product(state.product, state.transition, state.root)
    store_matrix(state.root, state.product)
    matrix_product(state.product, state.transition, state.predictor_root)
    store_matrix(state.predictor_root, state.product)
    matrix_vector(state.gradient, state.transition, state.lead)
    store(state.lead, state.gradient)


@p.kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    sighting = ring_entry(bus.chart, number)
    _predict(sighting, state, settings)
    status = correct(sighting, state, settings)
    apply_shift(state.x, state.shift)
    for i in range(p.shape(state.x)[0]):
        state.lead[i] -= state.shift[i]
    state.batch += status == p.OK
    if state.batch >= settings.length:
        if state.predicting and _forget(state) != p.OK:
            p.raise_event(bus, p.Event.NOTHING_FORGOTTEN, p.Reason.NONE, float(state.batch))
        _start(state, settings)
        state.predicting = 1
    return status


step = sighting_estimator(Options, _absorb, _start)
