"""Hold one axis at zero by state feedback, and cancel the disturbance that the estimator has found."""

from dataclasses import asdict, dataclass

import numpy as np

from flightsw.checks import not_negative, positive, within
from flightsw.core.bus import seconds, send
from flightsw.core.task import Recipe, Stage, Task, Vehicle
from flightsw.devices import Actuator
from flightsw.devices.single_axis import COMMAND
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import clamp, fill
from flightsw.kernels.status import OK
from flightsw.models.single_axis import POINTING, add_command
from flightsw.records import Record, filled, record

MAX_LEAD = 32
_ACTUATOR_APID = COMMAND.apid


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


STATE = record(frame="i8", sent=("f8", MAX_LEAD), motion=("f8", 2), out=COMMAND.layout)
"""`sent` has the commands of the last frames, by frame number."""


@kernel
def _feedback(bus: Record, state: Record, settings: Record) -> float:
    estimate, motion, dt = bus.pointing, state.motion, seconds(bus.config.period_ns)
    motion[0], motion[1] = estimate.angle, estimate.rate
    for back in range(clamp(settings.lead, 0, MAX_LEAD), 0, -1):
        motion[0] += dt * motion[1]
        add_command(motion, state.sent[(bus.frame - back) % MAX_LEAD] + estimate.disturbance, dt)
    cancelled = estimate.disturbance if settings.cancel else 0.0
    return float(-settings.angle_gain * motion[0] - settings.rate_gain * motion[1] - cancelled)


@entry
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        fill(state.sent, 0.0)
        state.out.command = 0.0
    # The actuator held the last command through any frames in which this task did not run.
    for back in range(1, clamp(bus.frame - state.frame, 1, MAX_LEAD) + 1):
        state.sent[(bus.frame - back) % MAX_LEAD] = state.out.command
    state.frame = bus.frame
    usable = bus.solution.valid and 0.0 <= seconds(bus.time_ns - bus.pointing.time_ns) <= settings.max_age
    command = _feedback(bus, state, settings) if usable else 0.0
    state.out.sensor = settings.actuator
    state.out.command = bus.pointing.command = command if np.isfinite(command) else 0.0
    send(bus, _ACTUATOR_APID, state.out, bus.time_ns)
    return OK


def build(options: Options, vehicle: Vehicle) -> Task:
    settings = filled(**asdict(options), actuator=vehicle.only(Actuator)[0])
    return Task(step=step, stage=Stage.CONTROL, state=STATE, settings=settings, provides=POINTING)


RECIPE = Recipe(build, Options)
