"""Jazwinski's limited-memory filter.

A predictor that sees no sightings runs beside an extended Kalman filter. Every `length` sightings
its information is subtracted from the filter's, which leaves only what the last batch taught.
"""

from dataclasses import dataclass

from flightsw.checks import within
from flightsw.core.bus import raise_event
from flightsw.core.task import Recipe, Task, Vehicle
from flightsw.estimators.spinner.sighting_filter import (
    FilterOptions,
    apply_shift,
    correct,
    sighting_step,
    sighting_task,
)
from flightsw.jit import entry, kernel, shape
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
from flightsw.kernels.status import OK
from flightsw.models.spinner import Model, propagate
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Record
from flightsw.services.star_chart import spinner_model


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    length: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "length", 10, 1_000_000)


@kernel
def _start(state: Record, settings: Record) -> None:
    state.batch = state.predicting = 0
    fill(state.lead, 0.0)
    store_matrix(state.predictor_root, state.root)


@entry
def _forget(state: Record) -> int:
    """P = (P^-1 - Pp^-1)^-1 and x -= P Pp^-1 (xp - x), in coordinates that whiten the filter's P."""
    n = shape(state.x)[0]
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
    if status != OK:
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
    return OK


@kernel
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


@kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    sighting = ring_entry(bus.chart, number)
    _predict(sighting, state, settings)
    status = correct(sighting, state, settings)
    apply_shift(state.x, state.shift)
    for i in range(shape(state.x)[0]):
        state.lead[i] -= state.shift[i]
    state.batch += status == OK
    if state.batch >= settings.length:
        if state.predicting and _forget(state) != OK:
            raise_event(bus, Event.NOTHING_FORGOTTEN, Reason.NONE, float(state.batch))
        _start(state, settings)
        state.predicting = 1
    return status


step = sighting_step(_start, _absorb)


def build(options: Options, vehicle: Vehicle) -> Task:
    n = len(spinner_model(vehicle).states)
    square = dict.fromkeys(("transition", "product", "ratio", "predictor_root"), ("f8", n, n))
    # `lead` is the predictor's state, less the filter's.
    state = {"batch": "i8", "predicting": "u1", "lead": ("f8", n), **square}
    return sighting_task(step, options, vehicle, state, {"length": options.length})


RECIPE = Recipe(build, Options, Model)
