"""Gauss-Newton over a sliding window of sightings: the spinner's default estimator.

The window's sightings are relinearised at each new one, about a best state at the window's anchor
time. A sighting that leaves the window goes into the prior at the anchor, so nothing is forgotten
unless process noise says so.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from flightsw.bus import seconds
from flightsw.checks import not_negative, within
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import clamp, matrix_product, matrix_vector, set_diagonal, store, store_matrix
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.square_root import triangularise
from flightsw.kernels.status import GATED, OK
from flightsw.models.sighting_filter import (
    FilterOptions,
    StateNoise,
    add_row,
    apply_shift,
    gate_now,
    is_usable,
    sighting_step,
    sighting_task,
    whiten,
)
from flightsw.models.spinner import PHI, PSI, Model, propagate, wrap_angles
from flightsw.records import Record
from flightsw.task import Recipe, Task, Vehicle
from flightsw.tasks.star_chart import spinner_model


@dataclass(frozen=True, kw_only=True)
class Options(FilterOptions):
    """`walk` is process noise for each square root of a second.

    `cone_walk` moves phi and psi in opposite senses, which leaves the spin angle alone.
    """

    length: int = 16
    gate: float = 7.0
    weighted: bool = True
    walk: StateNoise = field(default_factory=StateNoise)
    cone_walk: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "length", 2, 256)
        not_negative(self, "cone_walk")


@kernel
def _start(state: Record, settings: Record) -> None:
    state.anchor_ns = state.time_ns
    state.held = 0
    store(state.anchor, state.x)
    store_matrix(state.prior_root, state.root)
    for i in range(shape(state.x)[0]):
        state.prior_shift[i] = 0.0


@entry
def _begin_sweep(state: Record) -> None:
    state.time_ns = state.anchor_ns
    store(state.x, state.anchor)
    store(state.shift, state.prior_shift)
    store_matrix(state.swept_root, state.prior_root)
    set_diagonal(state.transition, 1.0)


@entry
def _sweep_to(bus: Record, state: Record, settings: Record, number: int, gate: float) -> int:
    """Follow the anchor's trajectory to a sighting, and use it to refine the anchor."""
    sighting = ring_entry(bus.chart, number)
    propagate(settings.model, state.time_ns, sighting.time_ns, state.x, state.transition, state.rk4)
    state.time_ns = sighting.time_ns
    if not is_usable(bus, number):
        return GATED
    return add_row(state, state.swept_root, whiten(sighting, state, settings, state.x, state.transition), gate)


@kernel
def _retire_oldest(bus: Record, state: Record, settings: Record) -> None:
    """Move the anchor to the oldest sighting, which becomes part of the prior."""
    n = shape(state.x)[0]
    _begin_sweep(state)
    if is_usable(bus, state.numbers[0]):
        _sweep_to(bus, state, settings, state.numbers[0], 0.0)
    matrix_product(state.wide, state.transition, state.swept_root)
    spread = math.sqrt(abs(seconds(state.time_ns - state.anchor_ns)))
    for i in range(n):
        for j in range(n + 1):
            state.wide[i, n + j] = spread * settings.walk[i, j]
    triangularise(state.prior_root, state.wide)
    matrix_vector(state.prior_shift, state.transition, state.shift)
    store(state.anchor, state.x)
    wrap_angles(state.anchor)
    state.anchor_ns = state.time_ns
    for i in range(shape(state.numbers)[0] - 1):
        state.numbers[i] = state.numbers[i + 1]


@kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    held = clamp(state.held, 0, shape(state.numbers)[0])
    if held == shape(state.numbers)[0]:
        _retire_oldest(bus, state, settings)
        held -= 1
    _begin_sweep(state)
    for k in range(held):
        if is_usable(bus, state.numbers[k]):
            _sweep_to(bus, state, settings, state.numbers[k], 0.0)
    status = _sweep_to(bus, state, settings, number, gate_now(state, settings))
    state.numbers[held] = number
    state.held = held + 1 if status == OK else held
    for i in range(shape(state.x)[0]):
        state.anchor[i] += state.shift[i]
        state.prior_shift[i] -= state.shift[i]
    matrix_vector(state.gradient, state.transition, state.shift)
    apply_shift(state.x, state.gradient)
    matrix_product(state.root, state.transition, state.swept_root)
    return status


step = sighting_step(_start, _absorb)


def build(options: Options, vehicle: Vehicle) -> Task:
    model = spinner_model(vehicle)
    n, real = len(model.states), options.factor
    cone = np.zeros((n, 1))
    cone[PHI], cone[PSI] = options.cone_walk, -options.cone_walk
    state = {
        "anchor_ns": "i8",
        "held": "i8",
        "numbers": ("i8", options.length),
        "anchor": ("f8", n),
        # The prior's mean, less the anchor.
        "prior_shift": ("f8", n),
        "transition": ("f8", n, n),
        "prior_root": (real, n, n),
        "swept_root": (real, n, n),
        "wide": (real, n, 2 * n + 1),
    }
    return sighting_task(step, options, vehicle, state, {"walk": np.hstack([options.walk.diagonal(model), cone])})


RECIPE = Recipe(build, Options, Model)
