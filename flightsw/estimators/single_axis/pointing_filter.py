"""What the single-axis filters share: readings, time, restarts, telemetry and the hand-over between them.

The filter's time follows the actuator's reports, each of which covers the interval before it. An angle taken at
any other time is tied to the filter's state through the model, so nothing waits and nothing is applied out of place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.checks import positive, within
from flightsw.devices import Actuator, AngleSensor
from flightsw.estimators.single_axis.applied_commands import (
    COMMAND_FIELDS,
    HISTORY,
    commands_since,
    forget_commands,
    guess_command,
    held_variance,
    record_step,
    take_report,
)
from flightsw.kernels.linalg import all_finite, clamp, fill, inner, matrix_product, set_diagonal, store
from flightsw.kernels.square_root import pack_covariance
from flightsw.models.single_axis import MOTION_STATES, STATES, Model, set_noise_root, set_transition
from flightsw.records import REAL, Layout, Record, record

_OUTPUTS = len(p.POINTING_FIELDS)
_Kernel = Callable[..., Any]
# A start that the gate ends within this many good readings had too narrow a prior; the next is wider.
_SETTLED = 100
_WIDER, _WIDEST = 10.0, 1e6

_TRACK = record(
    **COMMAND_FIELDS,
    shared_ns="i8",
    estimate=(REAL, STATES),
    root=(REAL, STATES, STATES),
    widening=REAL,
    used="i8",
    refused="i8",
    angle_count="i8",
    angle_times=("i8", HISTORY),
    transition=(REAL, STATES, STATES),
    noise_root=(REAL, MOTION_STATES, MOTION_STATES),
    innovation=REAL,
    variance=REAL,
    out_root=(REAL, _OUTPUTS, STATES + MOTION_STATES),
)


@dataclass(frozen=True, kw_only=True)
class FilterOptions:
    """`gate` is in sigma. After `command_timeout` seconds without a report, the filter goes on with a guess."""

    gate: float = 7.0
    max_refused: int = 20
    command_timeout: float = 1.0

    def __post_init__(self) -> None:
        positive(self, "gate")
        within(self, "max_refused", 1, 1_000_000_000)
        within(self, "command_timeout", 0, 1e6)


@p.entry
def _start(bus: Record, track: Record, settings: Record) -> None:
    """From the prior; about another estimator's values if it has left any."""
    fill(track.estimate, 0.0)
    if bus.solution.valid:
        store(track.estimate, (bus.pointing.angle, bus.pointing.rate, bus.pointing.disturbance, 0.0, 0.0))
    if not 1.0 <= track.widening <= _WIDEST:
        track.widening = 1.0
    set_diagonal(track.root, 0.0)
    for i in range(STATES):
        track.root[i, i] = track.widening * settings.sigma[i]
    forget_commands(track, bus.time_ns, p.seconds(bus.config.period_ns))
    track.used = track.refused = track.angle_count = 0


@p.kernel
def _is_repeat(track: Record, time_ns: int) -> bool:
    for back in range(clamp(track.angle_count, 0, HISTORY)):
        if track.angle_times[(track.angle_count - 1 - back) % HISTORY] == time_ns:
            return True
    track.angle_times[track.angle_count % HISTORY] = time_ns
    track.angle_count += 1
    return False


@p.entry
def _angle_model(track: Record, settings: Record, time_ns: int) -> tuple[float, float]:
    """Leave in `transition[0]` the row for an angle at `time_ns`. Returns the commands' part and added variance."""
    ahead = p.seconds(time_ns - track.time_ns)
    set_transition(track.transition, ahead, settings.frequency)
    variance = settings.torque_noise**2 * abs(ahead) ** 3 / 3
    if ahead < 0.0:
        return commands_since(track, time_ns), variance
    reach = 0.5 * ahead * ahead
    return reach * track.command, variance + reach * reach * held_variance(track, time_ns)


@p.entry
def _publish(bus: Record, track: Record, settings: Record, out: Record) -> bool:
    """Carry the estimate to the frame's time, and send it. False, and nothing is sent, if it is not finite."""
    ahead, mapping = p.seconds(bus.time_ns - track.time_ns), track.transition
    set_transition(mapping, ahead, settings.frequency)
    set_noise_root(track.noise_root, ahead, settings.torque_noise, held_variance(track, bus.time_ns))
    for j in range(STATES):
        mapping[2, j] += mapping[3, j]
    out.angle = inner(track.estimate, mapping[0]) + 0.5 * ahead * ahead * track.command
    out.rate = inner(track.estimate, mapping[1]) + ahead * track.command
    out.disturbance = inner(track.estimate, mapping[2])
    matrix_product(track.out_root, mapping[:_OUTPUTS], track.root)
    for i in range(_OUTPUTS):
        for j in range(MOTION_STATES):
            track.out_root[i, STATES + j] = track.noise_root[i, j] if i < MOTION_STATES else 0.0
    pack_covariance(out.covariance, track.out_root)
    if not (all_finite(out.covariance) and np.isfinite(out.angle + out.rate + out.disturbance)):
        return False
    p.share_pointing(bus, out.angle, out.rate, out.disturbance)
    track.shared_ns = bus.time_ns
    p.publish(bus, out, bus.time_ns)
    return True


@p.entry
def _report(bus: Record, track: Record, reading: Record, outcome: p.Outcome) -> None:
    innovation = variance = square = 0.0
    if outcome != p.Outcome.UNUSABLE:
        innovation, variance, square = track.innovation, track.variance, track.innovation**2 / track.variance
        track.refused = 0 if outcome == p.Outcome.USED else track.refused + 1
    if outcome == p.Outcome.USED:
        track.used += 1
        if track.used >= _SETTLED:
            track.widening = 1.0
    p.report_innovation(bus, reading, outcome, (innovation,), (variance,), square)


def _boot(options: FilterOptions, vehicle: p.Vehicle) -> dict[str, Any]:
    if vehicle.flight.precision == "single":
        raise ValueError(
            "it needs double precision: it finds the disturbance to a millionth of its size, and the rounding of "
            "single precision, frame upon frame, is far more than that"
        )
    vehicle.only(AngleSensor)
    if vehicle.sensors_of(Actuator):
        vehicle.only(Actuator)
    model = vehicle.model
    settings = vars(options) | {
        "timeout_ns": round(options.command_timeout * 1e9),
        "frequency": model.disturbance_frequency,
        "torque_noise": model.torque_noise,
        "sigma": (model.angle_sigma, model.rate_sigma) + (model.disturbance_sigma,) * (STATES - MOTION_STATES),
    }
    return {"settings": settings}


def pointing_estimator(
    options: type, state: Layout, adopt: _Kernel, predict: _Kernel, update: _Kernel, expose: _Kernel
) -> Any:
    """Make an estimator from the arithmetic of one filter. `track` is the section `bus.pointing_filter`.

    - `adopt(track, state)` takes over `track.estimate` and `track.root`, and `expose(track, state)` renews them.
    - `predict(track, state, settings, dt)` steps by `track.transition`, `track.noise_root` and `track.command`.
    - `update(track, state, measured, variance, gate)` applies the row `track.transition[0]`, fills
      `track.innovation` and `track.variance`, and returns a status.
    """

    @p.entry
    def advance(track: Record, state: Record, settings: Record, time_ns: int, command_variance: float) -> None:
        dt = p.seconds(time_ns - track.time_ns)
        if dt > 0.0:
            set_transition(track.transition, dt, settings.frequency)
            set_noise_root(track.noise_root, dt, settings.torque_noise, command_variance)
            predict(track, state, settings, dt)
            record_step(track, time_ns)

    @p.kernel
    def follow(track: Record, state: Record, settings: Record, reading: Record) -> None:
        if reading.kind == p.ACTUATOR and reading.time_ns > track.reported_ns:
            advance(track, state, settings, reading.time_ns, take_report(track, reading))

    @p.kernel
    def guess_if_overdue(track: Record, state: Record, settings: Record, time_ns: int) -> None:
        if time_ns > track.time_ns and (time_ns - track.reported_ns > settings.timeout_ns or not track.reported):
            advance(track, state, settings, time_ns, guess_command(track, time_ns))

    @p.kernel
    def observe(bus: Record, track: Record, state: Record, settings: Record, reading: Record) -> p.Outcome:
        # The report that covers this angle may be queued behind it.
        for index in range(p.waiting_count(bus)):
            if p.waiting_reading(bus, index).time_ns > reading.time_ns:
                break
            follow(track, state, settings, p.waiting_reading(bus, index))
        guess_if_overdue(track, state, settings, reading.time_ns)
        commanded, added = _angle_model(track, settings, reading.time_ns)
        if np.isnan(commanded) or _is_repeat(track, reading.time_ns):
            return p.Outcome.UNUSABLE
        variance = p.sensor_of(bus, reading).variance[0] + added
        status = update(track, state, reading.value[0] - commanded, variance, settings.gate)
        return p.Outcome.USED if status == p.OK else p.Outcome.GATED

    def step(bus: Record, state: Record, settings: Record) -> int:
        track = bus.pointing_filter
        if bus.starting:
            if not (bus.solution.valid and track.used > 0 and track.shared_ns == bus.pointing.time_ns):
                _start(bus, track, settings)
            adopt(track, state)
        track.issued = bus.pointing.command
        if not bus.time_ns >= track.time_ns >= track.reported_ns:
            p.restart_estimator(bus, p.Reason.BAD_TIME)
            return p.OK
        for _ in range(p.waiting_count(bus)):
            reading = p.take_reading(bus)
            follow(track, state, settings, reading)
            if reading.kind == p.ANGLE:
                _report(bus, track, reading, observe(bus, track, state, settings, reading))
            if track.refused >= settings.max_refused:
                if track.used < _SETTLED:
                    track.widening = min(_WIDER * track.widening, _WIDEST)
                p.restart_estimator(bus, p.Reason.GATE)
                return p.OK
        guess_if_overdue(track, state, settings, bus.time_ns)
        expose(track, state)
        if (track.used > 0 or bus.solution.valid) and not _publish(bus, track, settings, state.out):
            p.restart_estimator(bus, p.Reason.NOT_FINITE)
        return p.OK

    return p.estimator(
        state=state,
        settings=options,
        model=Model,
        boot=_boot,
        telemetry=p.POINTING_FIELDS,
        errors=[field.name for field in p.POINTING_FIELDS],
        provides={"pointing_filter": np.zeros(1, _TRACK)},
        acquire=False,
    )(step)
