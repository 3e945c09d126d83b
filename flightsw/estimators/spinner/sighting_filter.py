"""What the spinner's estimators share: the walk along the star chart, the gate, restarts and output.

An estimator supplies `start(state, settings)` and `absorb(bus, state, settings, number) -> status`.
`absorb` leaves `state.x` and `state.root` at the time of that sighting, whether or not it used it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from flightsw.checks import not_negative, positive
from flightsw.core.bus import downlink_room, note_innovation, publish, report_reading
from flightsw.core.task import Stage, Task, Vehicle
from flightsw.devices import MAX_SLITS, StarMapper
from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import wire_size
from flightsw.kernels.linalg import all_finite, fill, inner, store, store_matrix
from flightsw.kernels.ring import ring_entry, ring_take, ring_waiting
from flightsw.kernels.rk4 import rk4_scratch
from flightsw.kernels.square_root import apply_row, pack_covariance, project_row
from flightsw.kernels.status import GATED, NOT_FINITE, OK
from flightsw.models.spinner import MOMENTUM, Model, crossing_delay, describe_attitude, propagate, wrap_angles
from flightsw.protocol.codes import Outcome, Reason
from flightsw.protocol.definition import OVERHEAD_BYTES, Field, layout_of
from flightsw.protocol.packets import HOUSEKEEPING, INNOVATION
from flightsw.records import Array, Record, filled, record
from flightsw.services.handover import restart_estimator
from flightsw.services.star_chart import slit_normals, spinner_model
from flightsw.services.three_axis import ATTITUDE_FIELD, covariance_field

_USED = Outcome.USED.value
_UNITS = {"momentum": "N m s", "eddy": "N m s/T^2", "dipole": "A m^2", "inertia_ratio": ""}
# Besides the estimate: its packet's headers, the innovation, and room left for housekeeping.
_OTHER_BYTES = OVERHEAD_BYTES + INNOVATION.size + HOUSEKEEPING.size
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


@kernel
def is_charted(bus: Record, number: int) -> bool:
    return bool(0 < bus.chart.written - number <= shape(bus.chart.entries)[0])


@kernel
def is_usable(bus: Record, number: int) -> bool:
    """Whether that sighting is still in the chart, has a star, and was not refused."""
    return is_charted(bus, number) and bool(ring_entry(bus.chart, number).outcome == _USED)


@entry
def whiten(sighting: Record, state: Record, settings: Record, x: Array, transition: Array | None) -> float:
    """The sighting's residual about `x`, at unit variance. Its row goes to `state.row`.

    With a `transition` matrix that leads to `x`, the row refers to the state at that matrix's origin.
    """
    sigma = settings.noise * (sighting.star.noise if settings.weighted else 1.0)
    slit = settings.slits[sighting.slit % MAX_SLITS]
    delay = crossing_delay(settings.model, x, slit, sighting.star.direction, state.gradient)
    for j in range(shape(x)[0]):
        if transition is None:
            state.row[j] = state.gradient[j] / sigma
        else:
            total = 0.0
            for i in range(shape(x)[0]):
                total += state.gradient[i] * transition[i, j]
            state.row[j] = total / sigma
    state.sigma = sigma
    return float(delay / sigma)


@entry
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
    for i in range(shape(root)[0]):
        state.shift[i] += state.work[1, i] * (state.innovation / state.variance)
    return OK


@kernel
def gate_now(state: Record, settings: Record) -> float:
    return float(settings.gate) if state.used >= settings.settling else 0.0


@kernel
def predict(sighting: Record, state: Record, settings: Record) -> None:
    """Carry `state.x` and `state.root` to the sighting."""
    propagate(settings.model, state.time_ns, sighting.time_ns, state.x, state.root, state.rk4)


@entry
def correct(sighting: Record, state: Record, settings: Record) -> int:
    """The extended Kalman update of `state.root`. The change that it asks of `state.x` is left in `state.shift`."""
    fill(state.shift, 0.0)
    if sighting.outcome != _USED:
        return GATED
    return add_row(state, state.root, whiten(sighting, state, settings, state.x, None), gate_now(state, settings))


@kernel
def apply_shift(x: Array, shift: Array) -> None:
    for i in range(shape(x)[0]):
        x[i] += shift[i]


@kernel
def no_start(state: Record, settings: Record) -> None:
    """For an estimator that keeps nothing but the state and its root."""


@entry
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


@entry
def _report(bus: Record, state: Record, settings: Record, sighting: Record, status: int) -> None:
    outcome, square, freedom = Outcome.UNIDENTIFIED, 0.0, 0
    if sighting.outcome == Outcome.AMBIGUOUS.value:
        outcome = Outcome.AMBIGUOUS
    elif sighting.outcome == Outcome.GATED.value:
        outcome = Outcome.GATED
    elif sighting.outcome == _USED:
        outcome = Outcome.USED if status == OK else Outcome.GATED
        square, freedom = state.innovation * state.innovation / state.variance, 1
        note_innovation(bus, 0, state.innovation * state.sigma, state.variance * state.sigma * state.sigma)
        sighting.outcome = outcome.value
        state.used += status == OK
        state.refused = 0 if status == OK else state.refused + 1
    report_reading(bus, int(settings.sensor), sighting.time_ns, outcome, square, freedom)


@entry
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
    publish(bus, out, state.time_ns)
    return True


def sighting_step(start: Callable[..., None], absorb: Callable[..., int]) -> Callable[[Record, Record, Record], int]:
    """The task step of an estimator."""

    @entry
    def step(bus: Record, state: Record, settings: Record) -> int:
        if bus.starting:
            _start(bus, state, settings)
            start(state, settings)
        for _ in range(min(ring_waiting(bus.chart), _SIGHTINGS_PER_FRAME)):
            if downlink_room(bus) < wire_size(state.out) + _OTHER_BYTES:
                break
            sighting = ring_take(bus.chart)
            status = absorb(bus, state, settings, bus.chart.taken - 1)
            state.time_ns = sighting.time_ns
            _report(bus, state, settings, sighting, status)
            finite = _publish(bus, state, settings)
            if not finite or state.refused >= settings.max_refused:
                restart_estimator(bus, Reason.GATE if finite else Reason.NOT_FINITE)
                break
        bus.backlog += ring_waiting(bus.chart)
        return OK

    return step


def _check_chart(chart: Task, looks_back: int) -> None:
    capacity = chart.provides["chart"]["entries"].shape[1]
    if looks_back >= capacity:
        raise ValueError(
            f"a length of {looks_back} needs a star chart of more than {looks_back} sightings, and it holds "
            f"{capacity}: shorten length, or raise tasks.star-chart.capacity"
        )


def sighting_task(
    step: Callable[[Record, Record, Record], int],
    options: FilterOptions,
    vehicle: Vehicle,
    state: dict[str, Any],
    settings: dict[str, Any],
    looks_back: int = 0,
) -> Task:
    """The estimator's task, with its own fields added to the shared `state` and `settings`.

    `looks_back` is how many earlier sightings it needs the chart to keep.
    """
    model = spinner_model(vehicle)
    sensor, mapper = vehicle.only(StarMapper)
    n, real = len(model.states), options.factor
    sigma = Field("sigma_attitude", count=3, unit="rad", doc="about the body axes")
    named = (Field(name, unit=_UNITS.get(name, "rad")) for name in model.states)
    shared_state = record(
        time_ns="i8",
        used="i8",
        refused="i8",
        sigma="f8",
        innovation="f8",
        variance="f8",
        x=("f8", n),
        shift=("f8", n),
        gradient=("f8", n),
        root=(real, n, n),
        row=(real, n),
        work=(real, 2, n),
        attitude_root=("f8", 3, n),
        rk4=rk4_scratch(n, n),
        # On the wire, `x` is the named states.
        out=layout_of((ATTITUDE_FIELD, Field("x", count=n), sigma, covariance_field(n))),
        **state,
    )
    shared_settings = filled(
        model=model.constants(),
        first_state=model.first_state(),
        first_root=model.first_root().astype(real),
        slits=slit_normals(mapper),
        noise=mapper.noise,
        sensor=sensor,
        gate=options.gate,
        settling=options.settling,
        max_refused=options.max_refused,
        weighted=options.weighted,
        identifies=mapper.catalogued,
        **settings,
    )
    return Task(
        step=step,
        stage=Stage.ESTIMATE,
        state=shared_state,
        settings=shared_settings,
        telemetry=(ATTITUDE_FIELD, *named, sigma, covariance_field(n)),
        errors=tuple(model.states),
        needs=("star-chart", "star-identification") if mapper.catalogued else ("star-chart",),
        check=lambda needed: _check_chart(needed["star-chart"], looks_back),
    )
