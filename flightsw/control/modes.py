"""The modes of three-axis control, and when one gives way to another."""

from enum import IntEnum
from typing import Final

from flightsw import plugin as p
from flightsw.kernels.linalg import fill
from flightsw.records import Record


class Mode(IntEnum):
    DETUMBLE = 0
    ACQUIRE = 1
    POINT = 2
    SAFE = 3


SET_MODE: Final = p.Packet(
    "mode",
    0x038,
    "Chooses the mode of attitude control. Safe mode, once commanded, lasts until the next such command.",
    (p.TOKEN, p.Field("mode", "u1", codes=Mode)),
)
_SET_MODE = SET_MODE.apid
# Shares of a wheel's greatest momentum: past the first it is saturated, and below the last it has been unloaded.
SATURATED: Final = 0.95
_NEARLY_SATURATED, _UNLOADED = 0.9, 0.5


@p.entry
def _enter(bus: Record, state: Record, mode: int, reason: p.Reason) -> None:
    state.mode, state.calm_ns, state.held = mode, bus.time_ns, 0
    fill(state.integral, 0.0)
    p.raise_event(bus, p.Event.CONTROL_MODE, reason, float(mode))


@p.kernel
def attitude_variance(bus: Record, state: Record, settings: Record) -> float:
    """Of the whole angle: infinite with no fresh estimate, and 0 from an estimator that keeps no covariance."""
    solution = bus.solution
    variance: float = solution.covariance[0] + solution.covariance[2] + solution.covariance[5]
    if variance != state.variance or not solution.valid:
        state.variance, state.variance_ns = variance, bus.time_ns
    if not (solution.valid and abs(p.seconds(bus.time_ns - solution.time_ns)) <= settings.max_age):
        return float("inf")
    return 0.0 if p.seconds(solution.time_ns - state.variance_ns) > settings.max_age else variance


@p.kernel
def choose_mode(bus: Record, state: Record, settings: Record, speed: float, fullest: float) -> None:
    """`speed` is the body's rate in rad/s, and `fullest` the greatest share of its momentum that a wheel has."""
    variance = attitude_variance(bus, state, settings)
    lost = not (variance < settings.lost_sigma**2 and bus.target.valid)
    for index in range(p.inbox_length(bus)):
        if p.receive(bus, index, _SET_MODE, state.sent):
            wanted, refusal = int(state.sent.mode), p.Reason.NONE
            if wanted > Mode.SAFE.value:
                refusal = p.Reason.OUT_OF_RANGE
            elif wanted == Mode.POINT.value and lost:
                refusal = p.Reason.NO_ATTITUDE
            else:
                _enter(bus, state, wanted, p.Reason.COMMANDED)
                state.held = wanted == Mode.SAFE.value
            p.acknowledge(bus, index, refusal)
    # Of the modes that wait for calm, only safe mode unloads the wheels, and only with coils.
    loaded = state.mode == Mode.SAFE.value and fullest > (_UNLOADED if settings.has_coils else _NEARLY_SATURATED)
    if loaded or not speed < settings.calm_rate:
        state.calm_ns = bus.time_ns
    calm = p.seconds(bus.time_ns - state.calm_ns) >= settings.calm_time
    if state.mode == Mode.ACQUIRE.value:
        if variance < settings.acquire_sigma**2 and not lost:
            _enter(bus, state, Mode.POINT.value, p.Reason.ACQUIRED)
    elif state.mode == Mode.POINT.value:
        if lost or fullest > SATURATED:
            _enter(bus, state, Mode.SAFE.value, p.Reason.NO_ATTITUDE if lost else p.Reason.SATURATED)
    elif calm and not state.held:
        _enter(bus, state, Mode.ACQUIRE.value, p.Reason.CALM)
