"""What the spinner's estimators share: the walk along the star chart, the gate, restarts and output.

An estimator supplies `start(state, settings)` and `absorb(bus, state, settings, number) -> status`.
`absorb` leaves `state.x` and `state.root` at the time of that sighting, whether or not it used it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from flightsw import plugin as p
from flightsw.checks import not_negative, positive
from flightsw.devices import MAX_SLITS, StarMapper
from flightsw.kernels.linalg import all_finite, fill, inner, store, store_matrix
from flightsw.kernels.ring import ring_entry, ring_take, ring_waiting
from flightsw.kernels.rk4 import rk4_scratch
from flightsw.kernels.square_root import apply_row, pack_covariance, project_row
from flightsw.kernels.status import GATED, NOT_FINITE
from flightsw.models.spinner import (
    MOMENTUM,
    Model,
    crossing_delay,
    describe_attitude,
    propagate,
    slit_normals,
    wrap_angles,
)
from flightsw.records import REAL, Array, Record, doubles, record

_USED = p.Outcome.USED.value
_UNITS = {"momentum": "N m s", "eddy": "N m s/T^2", "dipole": "A m^2", "inertia_ratio": ""}
_SIGHTINGS_PER_FRAME = 32


@dataclass(frozen=True, kw_only=True)
class FilterOptions:
    """The defaults are the report's: no gate, and every star weighted as magnitude 1.

    `gate` is in sigma, 0 for none. It opens for the first `settling` sightings, whose residuals
    are mostly linearisation error. `factor` is the precision of the covariance root.
    """

    gate: float = 0.0
    settling: int = 24
    max_refused: int = 12
    weighted: bool = False
    factor: Literal["float64", "float32"] = "float64"

    def __post_init__(self) -> None:
        not_negative(self, "gate", "settling")
        positive(self, "max_refused")

    @property
    def root_type(self) -> Any:
        return "f4" if self.factor == "float32" else REAL

    @property
    def looks_back(self) -> int:
        """How many earlier sightings the chart must keep."""
        return 0

    def own_state(self, n: int) -> dict[str, Any]:
        """Fields that an estimator of `n` states adds to the shared ones."""
        return {}

    def own_settings(self, vehicle: p.Vehicle) -> dict[str, Any]:
        """Likewise for the settings, which already have every option that is a number."""
        return {}


@dataclass(frozen=True, kw_only=True)
class StateNoise:
    """One number for each state."""

    phi: float = 0.0
    psi: float = 0.0
    theta: float = 0.0
    tau: float = 0.0
    xi: float = 0.0
    momentum: float = 0.0
    eddy: float = 0.0
    dipole: float = 0.0
    inertia_ratio: float = 0.0

    def __post_init__(self) -> None:
        not_negative(self, *vars(self))

    def diagonal(self, model: Model) -> Array:
        return np.diag([getattr(self, name) for name in model.states])


@p.kernel
def is_charted(bus: Record, number: int) -> bool:
    return bool(0 < bus.chart.written - number <= p.shape(bus.chart.entries)[0])


@p.kernel
def is_usable(bus: Record, number: int) -> bool:
    """Whether that sighting is still in the chart, has a star, and was not refused."""
    return is_charted(bus, number) and bool(ring_entry(bus.chart, number).outcome == _USED)


@p.entry
def whiten(sighting: Record, state: Record, settings: Record, x: Array, transition: Array | None) -> float:
    """The sighting's residual about `x`, at unit variance. Its row goes to `state.row`.

    With a `transition` matrix that leads to `x`, the row refers to the state at that matrix's origin.
    """
    sigma = settings.noise * (sighting.star.noise if settings.weighted else 1.0)
    slit = settings.slits[sighting.slit % MAX_SLITS]
    delay = crossing_delay(settings.model, x, slit, sighting.star.direction, state.gradient)
    for j in range(p.shape(x)[0]):
        if transition is None:
            state.row[j] = state.gradient[j] / sigma
        else:
            total = 0.0
            for i in range(p.shape(x)[0]):
                total += state.gradient[i] * transition[i, j]
            state.row[j] = total / sigma
    state.sigma = sigma
    return float(delay / sigma)


@p.entry
def add_row(state: Record, root: Array, residual: float, gate: float) -> int:
    """A Potter step on `root` with `state.row`, adding to `state.shift`. Returns OK, GATED or NOT_FINITE."""
    one = root.dtype.type(1)
    total = one + project_row(root, state.row, state.work)
    state.innovation = residual - inner(state.row, state.shift)
    state.variance = total
    square = state.innovation * state.innovation / state.variance
    if not math.isfinite(square):
        return NOT_FINITE
    if gate > 0.0 and square > gate * gate:
        return GATED
    apply_row(root, state.work, one, total, one)
    for i in range(p.shape(root)[0]):
        state.shift[i] += state.work[1, i] * (state.innovation / state.variance)
    return p.OK


@p.kernel
def gate_now(state: Record, settings: Record) -> float:
    return float(settings.gate) if state.used >= settings.settling else 0.0


@p.kernel
def predict(sighting: Record, state: Record, settings: Record) -> None:
    """Carry `state.x` and `state.root` to the sighting."""
    propagate(settings.model, state.time_ns, sighting.time_ns, state.x, state.root, state.rk4)


@p.entry
def correct(sighting: Record, state: Record, settings: Record) -> int:
    """The extended Kalman update of `state.root`. The change that it asks of `state.x` is left in `state.shift`."""
    fill(state.shift, 0.0)
    if sighting.outcome != _USED:
        return GATED
    return add_row(state, state.root, whiten(sighting, state, settings, state.x, None), gate_now(state, settings))


@p.kernel
def apply_shift(x: Array, shift: Array) -> None:
    for i in range(p.shape(x)[0]):
        x[i] += shift[i]


@p.kernel
def _no_start(state: Record, settings: Record) -> None:
    """For an estimator that keeps nothing but the state and its root."""


@p.entry
def _start(bus: Record, state: Record, settings: Record) -> None:
    """From the latest estimate, or the first guess if that is ruined.

    The covariance is the first one again, except in a hand-over from another estimator, and after a
    gap where stars must be identified: a wide one would identify none, and so never narrow.
    """
    sound = all_finite(bus.spin.x) and bus.spin.x[MOMENTUM] > 0.0
    after_gap = bus.time_ns - bus.spin.time_ns > bus.config.max_gap_ns
    store(state.x, bus.spin.x if sound else settings.first_state)
    state.time_ns = bus.spin.time_ns if sound else 0
    if sound and (bus.solution.valid or (after_gap and settings.identifies)):
        store_matrix(state.root, bus.spin.root)
    else:
        store_matrix(state.root, settings.first_root)
    state.used = state.refused = 0


@p.entry
def _report(bus: Record, state: Record, sighting: Record, status: int) -> None:
    outcome, innovation, variance, square = p.Outcome.UNIDENTIFIED, 0.0, 0.0, 0.0
    if sighting.outcome == p.Outcome.AMBIGUOUS.value:
        outcome = p.Outcome.AMBIGUOUS
    elif sighting.outcome == p.Outcome.GATED.value:
        outcome = p.Outcome.GATED
    elif sighting.outcome == _USED:
        outcome = p.Outcome.USED if status == p.OK else p.Outcome.GATED
        square = state.innovation * state.innovation / state.variance
        innovation, variance = state.innovation * state.sigma, state.variance * state.sigma * state.sigma
        sighting.outcome = outcome.value
        state.used += status == p.OK
        state.refused = 0 if status == p.OK else state.refused + 1
    p.report_innovation(bus, sighting, outcome, (innovation,), (variance,), square)


@p.entry
def _publish(bus: Record, state: Record, settings: Record) -> bool:
    """False, and nothing is sent, if the estimate is not finite."""
    solution, out = bus.solution, state.out
    wrap_angles(state.x)
    pack_covariance(out.covariance, state.root)
    if not (all_finite(state.x) and all_finite(out.covariance)):
        return False
    bus.spin.time_ns = solution.time_ns = state.time_ns
    store(bus.spin.x, state.x)
    store_matrix(bus.spin.root, state.root)
    describe_attitude(settings.model, state.x, state.root, solution, state.attitude_root)
    pack_covariance(solution.covariance, state.attitude_root)
    solution.valid = 1
    store(out.q, solution.q)
    store(out.x, state.x)
    for axis in range(3):
        out.sigma_attitude[axis] = math.sqrt(solution.covariance[axis * (axis + 3) // 2])
    p.publish(bus, out, state.time_ns)
    return True


def _check_chart(chart: Any, looks_back: int) -> None:
    capacity = chart.provides["chart"]["entries"].shape[1]
    if looks_back >= capacity:
        raise ValueError(
            f"a length of {looks_back} needs a star chart of more than {looks_back} sightings, and it holds "
            f"{capacity}: shorten length, or raise tasks.star-chart.capacity"
        )


def _boot(options: FilterOptions, vehicle: p.Vehicle) -> dict[str, Any]:
    if vehicle.flight.precision == "single":
        raise ValueError(
            "it needs double precision: it follows hundreds of radians of spin to arcseconds, and single precision "
            'has 7 digits. Its key factor = "float32" narrows the covariance alone'
        )
    model = vehicle.model
    sensor, mapper = vehicle.only(StarMapper)
    n, real = len(model.states), options.root_type
    state = record(
        time_ns="i8",
        used="i8",
        refused="i8",
        sigma=REAL,
        innovation=REAL,
        variance=REAL,
        x=(REAL, n),
        shift=(REAL, n),
        gradient=(REAL, n),
        root=(real, n, n),
        row=(real, n),
        work=(real, 2, n),
        attitude_root=(REAL, 3, n),
        rk4=rk4_scratch(n, n),
        # On the wire, `x` is the named states.
        out=doubles(q=4, x=n, sigma_attitude=3, covariance=n * (n + 1) // 2),
        **options.own_state(n),
    )
    settings = {
        "model": model.constants(),
        "first_state": model.first_state(),
        "first_root": model.first_root().astype(real),
        "slits": slit_normals(mapper),
        "noise": mapper.noise,
        "sensor": sensor,
        "identifies": mapper.catalogued,
    }
    numbers = {name: value for name, value in vars(options).items() if isinstance(value, int | float)}
    sigma = p.Field("sigma_attitude", count=3, unit="rad", doc="about the body axes")
    named = (p.Field(name, unit=_UNITS.get(name, "rad")) for name in model.states)
    return {
        "state": state,
        "settings": settings | numbers | options.own_settings(vehicle),
        "telemetry": (p.ATTITUDE_FIELDS[0], *named, sigma),
        "errors": tuple(model.states),
        "needs": ("star-chart", "star-identification") if mapper.catalogued else ("star-chart",),
        "check": lambda needed: _check_chart(needed["star-chart"], options.looks_back),
    }


def sighting_estimator(options: type, absorb: Callable[..., int], start: Callable[..., None] = _no_start) -> Any:
    def step(bus: Record, state: Record, settings: Record) -> int:
        if bus.starting:
            _start(bus, state, settings)
            start(state, settings)
        for _ in range(min(ring_waiting(bus.chart), _SIGHTINGS_PER_FRAME)):
            if not p.can_publish(bus, state.out):
                break
            sighting = ring_take(bus.chart)
            status = absorb(bus, state, settings, bus.chart.taken - 1)
            state.time_ns = sighting.time_ns
            _report(bus, state, sighting, status)
            finite = _publish(bus, state, settings)
            if not finite or state.refused >= settings.max_refused:
                p.restart_estimator(bus, p.Reason.GATE if finite else p.Reason.NOT_FINITE)
                break
        bus.backlog += ring_waiting(bus.chart)
        return p.OK

    return p.estimator(settings=options, model=Model, boot=_boot, acquire=False)(step)
