"""Gauss-Newton over a sliding window of sightings: the spinner's default estimator.

The window's sightings are relinearised at each new one, about a best state at the window's anchor
time. A sighting that leaves the window goes into the prior at the anchor, so nothing is forgotten
unless process noise says so.

No gate can judge the first sightings as they come. If they do not agree with each other, the window
is fitted afresh with weights that shut out an outlier, which is then struck from the chart.
A later fit may reinstate it, for as long as it is in the window.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.checks import not_negative, within
from flightsw.estimators.spinner.sighting_filter import (
    FilterOptions,
    StateNoise,
    add_row,
    apply_shift,
    gate_now,
    is_charted,
    is_usable,
    sighting_estimator,
    whiten,
)
from flightsw.kernels.linalg import clamp, fill, matrix_product, matrix_vector, set_diagonal, store, store_matrix
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.square_root import triangularise
from flightsw.kernels.status import GATED
from flightsw.models.spinner import PHI, PSI, propagate, wrap_angles
from flightsw.records import REAL, Record

# Sightings beyond one for each state, before an outlier can be told from the rest.
_REDUNDANCY = 5
# A fresh fit starts with this many sigma for its noise, some degrees of spin, and halves it at each sweep.
_FIRST_SOFTNESS = 4096.0
_REFIT_SWEEPS = 16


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

    @property
    def looks_back(self) -> int:
        return self.length

    def own_state(self, n: int) -> dict[str, Any]:
        return {
            "anchor_ns": "i8",
            "held": "i8",
            "misfit": REAL,
            "numbers": ("i8", self.length),
            "anchor": (REAL, n),
            # The prior's mean, less the anchor.
            "prior_shift": (REAL, n),
            "transition": (REAL, n, n),
            "prior_root": (self.root_type, n, n),
            "swept_root": (self.root_type, n, n),
            "wide": (self.root_type, n, 2 * n + 1),
        }

    def own_settings(self, vehicle: p.Vehicle) -> dict[str, Any]:
        cone = np.zeros((len(vehicle.model.states), 1))
        cone[PHI], cone[PSI] = self.cone_walk, -self.cone_walk
        return {"walk": np.hstack([self.walk.diagonal(vehicle.model), cone])}


@p.kernel
def _start(state: Record, settings: Record) -> None:
    state.anchor_ns = state.time_ns
    state.held = 0
    store(state.anchor, state.x)
    store_matrix(state.prior_root, state.root)
    for i in range(p.shape(state.x)[0]):
        state.prior_shift[i] = 0.0


@p.entry
def _begin_sweep(state: Record) -> None:
    state.time_ns = state.anchor_ns
    store(state.x, state.anchor)
    store(state.shift, state.prior_shift)
    store_matrix(state.swept_root, state.prior_root)
    set_diagonal(state.transition, 1.0)
    state.misfit = 0.0


@p.entry
def _follow(bus: Record, state: Record, settings: Record, number: int) -> float:
    """Follow the anchor's trajectory to a sighting. Returns its residual, and leaves its row in `state.row`."""
    sighting = ring_entry(bus.chart, number)
    propagate(settings.model, state.time_ns, sighting.time_ns, state.x, state.transition, state.rk4)
    state.time_ns = sighting.time_ns
    return whiten(sighting, state, settings, state.x, state.transition) if is_usable(bus, number) else math.nan


@p.entry
def _sweep_to(bus: Record, state: Record, settings: Record, number: int, gate: float) -> int:
    """Use a sighting to refine the anchor. `state.misfit` keeps the sweep's worst squared innovation."""
    residual = _follow(bus, state, settings, number)
    if not is_usable(bus, number):
        return GATED
    status = add_row(state, state.swept_root, residual, gate)
    if status == p.OK:
        state.misfit = max(state.misfit, state.innovation * state.innovation / state.variance)
    return status


@p.entry
def _sweep(bus: Record, state: Record, settings: Record, held: int) -> None:
    _begin_sweep(state)
    for k in range(held):
        if is_usable(bus, state.numbers[k]):
            _sweep_to(bus, state, settings, state.numbers[k], 0.0)


@p.entry
def _move_anchor(state: Record) -> None:
    for i in range(p.shape(state.x)[0]):
        state.anchor[i] += state.shift[i]
        state.prior_shift[i] -= state.shift[i]


@p.kernel
def _is_refused(bus: Record, number: int) -> bool:
    return is_charted(bus, number) and bool(ring_entry(bus.chart, number).outcome == p.Outcome.GATED.value)


@p.entry
def _refit(bus: Record, state: Record, settings: Record, held: int) -> None:
    """Fit the window again from the prior, with Cauchy weights that narrow from sweep to sweep."""
    for k in range(held):
        if _is_refused(bus, state.numbers[k]):
            ring_entry(bus.chart, state.numbers[k]).outcome = p.Outcome.USED.value
    apply_shift(state.anchor, state.prior_shift)
    fill(state.prior_shift, 0.0)
    softness = _FIRST_SOFTNESS
    for _ in range(_REFIT_SWEEPS):
        _begin_sweep(state)
        for k in range(held):
            if is_usable(bus, state.numbers[k]):
                residual = _follow(bus, state, settings, state.numbers[k])
                weight = 1.0 / math.sqrt(softness * softness + residual * residual)
                for i in range(p.shape(state.x)[0]):
                    state.row[i] *= weight
                add_row(state, state.swept_root, residual * weight, 0.0)
        _move_anchor(state)
        softness = max(softness / 2, 1.0)


@p.entry
def _refuse_outliers(bus: Record, state: Record, settings: Record, held: int) -> None:
    """Refuse the window's sightings that lie outside the gate about the anchor's trajectory."""
    _begin_sweep(state)
    for k in range(held):
        number = state.numbers[k]
        if is_usable(bus, number) and not abs(_follow(bus, state, settings, number)) <= settings.gate:
            ring_entry(bus.chart, number).outcome = p.Outcome.GATED.value


@p.kernel
def _retire_oldest(bus: Record, state: Record, settings: Record) -> None:
    """Move the anchor to the oldest sighting, which becomes part of the prior."""
    n = p.shape(state.x)[0]
    _begin_sweep(state)
    if is_usable(bus, state.numbers[0]):
        _sweep_to(bus, state, settings, state.numbers[0], 0.0)
    elif _is_refused(bus, state.numbers[0]):
        p.raise_event(bus, p.Event.READING_REJECTED, p.Reason.GATE, float(settings.sensor))
    matrix_product(state.wide, state.transition, state.swept_root)
    spread = math.sqrt(abs(p.seconds(state.time_ns - state.anchor_ns)))
    for i in range(n):
        for j in range(n + 1):
            state.wide[i, n + j] = spread * settings.walk[i, j]
    triangularise(state.prior_root, state.wide)
    matrix_vector(state.prior_shift, state.transition, state.shift)
    store(state.anchor, state.x)
    wrap_angles(state.anchor)
    state.anchor_ns = state.time_ns
    for i in range(p.shape(state.numbers)[0] - 1):
        state.numbers[i] = state.numbers[i + 1]


@p.kernel
def _absorb(bus: Record, state: Record, settings: Record, number: int) -> int:
    held = clamp(state.held, 0, p.shape(state.numbers)[0])
    if held == p.shape(state.numbers)[0]:
        _retire_oldest(bus, state, settings)
        held -= 1
    _sweep(bus, state, settings, held)
    status = _sweep_to(bus, state, settings, number, gate_now(state, settings))
    state.numbers[held] = number
    state.held = held + 1 if status == p.OK else held
    enough = min(p.shape(state.x)[0] + _REDUNDANCY, p.shape(state.numbers)[0])
    ungated = status == p.OK and state.used < settings.settling
    if ungated and held + 1 >= enough and 0.0 < settings.gate * settings.gate < state.misfit:
        _refit(bus, state, settings, held + 1)
        _refuse_outliers(bus, state, settings, held + 1)
        _sweep(bus, state, settings, held)
        status = _sweep_to(bus, state, settings, number, 0.0)
    _move_anchor(state)
    matrix_vector(state.gradient, state.transition, state.shift)
    apply_shift(state.x, state.gradient)
    matrix_product(state.root, state.transition, state.swept_root)
    return status


step = sighting_estimator(Options, _absorb, _start)
