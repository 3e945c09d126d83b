"""Hold one axis at zero by state feedback, and cancel the disturbance that the estimator has found."""

from dataclasses import dataclass

from flightsw import plugin as p
from flightsw.checks import not_negative, positive, within
from flightsw.kernels.linalg import clamp, fill
from flightsw.models.single_axis import add_command
from flightsw.records import REAL, Record, record

MAX_LEAD = 32


@dataclass(frozen=True, kw_only=True)
class Options:
    """The gains are in 1/s^2 and 1/s. `lead` is the frames of actuator delay to predict over.

    An estimate older than `max_age` seconds counts as none.
    """

    angle_gain: float = 1.0
    rate_gain: float = 1.414
    cancel: bool = True
    lead: int = 0
    max_age: float = 2.0

    def __post_init__(self) -> None:
        not_negative(self, "angle_gain", "rate_gain")
        positive(self, "max_age")
        within(self, "lead", 0, MAX_LEAD)


STATE = record(frame="i8", sent=(REAL, MAX_LEAD), motion=(REAL, 2))
"""`sent` has the commands of the last frames, by frame number."""


@p.kernel
def _feedback(bus: Record, state: Record, settings: Record) -> float:
    estimate, motion, dt = bus.pointing, state.motion, p.seconds(bus.config.period_ns)
    motion[0], motion[1] = estimate.angle, estimate.rate
    for back in range(clamp(settings.lead, 0, MAX_LEAD), 0, -1):
        motion[0] += dt * motion[1]
        add_command(motion, state.sent[(bus.frame - back) % MAX_LEAD] + estimate.disturbance, dt)
    cancelled = estimate.disturbance if settings.cancel else 0.0
    return float(-settings.angle_gain * motion[0] - settings.rate_gain * motion[1] - cancelled)


@p.controller(state=STATE, settings=Options)
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        fill(state.sent, 0.0)
        state.actuation.command = 0.0
    # The actuator held the last command through any frames in which this task did not run.
    for back in range(1, clamp(bus.frame - state.frame, 1, MAX_LEAD) + 1):
        state.sent[(bus.frame - back) % MAX_LEAD] = state.actuation.command
    state.frame = bus.frame
    usable = bus.solution.valid and 0.0 <= p.seconds(bus.time_ns - bus.pointing.time_ns) <= settings.max_age
    p.actuate(bus, state, settings, _feedback(bus, state, settings) if usable else 0.0)
    return p.OK
