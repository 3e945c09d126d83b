"""All that a user's own task needs: a decorator, records for its memory, and kernels to reach the bus.

A step is `step(bus, state, settings)`, and returns OK. `docs/plugins.md` has a tutorial.
"""

import math
from collections.abc import Callable, Sequence

from flightsw.core.bus import first_fresh, publish, report_reading, seconds, send, sensor_of
from flightsw.core.task import NoOptions, Stage
from flightsw.core.user_task import Step, UserTask, declare
from flightsw.devices import ACTUATOR, ANGLE, ATTITUDE, GYRO, STAR_MAPPER, VECTOR
from flightsw.devices.single_axis import COMMAND as _COMMAND
from flightsw.jit import kernel, shape
from flightsw.kernels.linalg import all_finite, store
from flightsw.kernels.quaternion import rotate
from flightsw.kernels.ring import ring_entry, ring_take
from flightsw.kernels.status import FAILED, OK
from flightsw.kernels.vector import Vector
from flightsw.models.single_axis import POINTING, POINTING_FIELDS, share_pointing
from flightsw.protocol.codes import Outcome, Reason
from flightsw.protocol.definition import Field
from flightsw.records import Layout, Record, record
from flightsw.services.handover import restart_estimator
from flightsw.services.three_axis import (
    ATTITUDE_FIELD,
    BIAS_FIELD,
    RATE_FIELD,
    advance,
    covariance_field,
    observes_attitude,
    publish_attitude,
    reading_is_ready,
)

__all__ = [
    "ACTUATOR",
    "ANGLE",
    "ATTITUDE",
    "ATTITUDE_FIELDS",
    "FAILED",
    "GYRO",
    "OK",
    "POINTING_FIELDS",
    "STAR_MAPPER",
    "VECTOR",
    "Field",
    "actuate",
    "advance",
    "body_vector",
    "controller",
    "count_reading",
    "estimator",
    "fresh_count",
    "fresh_reading",
    "kernel",
    "observes_attitude",
    "publish",
    "publish_estimate",
    "reading_is_ready",
    "record",
    "seconds",
    "sensor_of",
    "shape",
    "share_pointing",
    "take_reading",
    "task",
]

ATTITUDE_FIELDS = (ATTITUDE_FIELD, RATE_FIELD, BIAS_FIELD)
_COMMAND_APID = _COMMAND.apid


def task(
    *, state: Layout | None = None, settings: type = NoOptions, telemetry: Sequence[Field] = ()
) -> Callable[[Step], UserTask]:
    """Make a step a task that runs after the estimator. It bears the function's name.

    `state` is a `record`, which starts as zeros and gains the field `out` for the `telemetry`.
    `settings` is a dataclass that the scenario fills. A string in it names a sensor, and arrives as its number.
    """
    return lambda step: declare(step, Stage.SUPERVISE, state, settings, telemetry, POINTING)


def estimator(
    *,
    state: Layout | None = None,
    settings: type = NoOptions,
    telemetry: Sequence[Field] = ATTITUDE_FIELDS,
    errors: Sequence[str] = (),
    acquire: bool = True,
) -> Callable[[Step], UserTask]:
    """Like `task`, for an estimator. With `acquire`, `bus.solution` holds an attitude before its first step.

    `errors` name the states of `state.out.covariance`, a lower triangle that the step then fills.
    """
    needs = ("acquisition",) if acquire else ()
    fields = (*telemetry, covariance_field(len(errors))) if errors else telemetry
    return lambda step: declare(step, Stage.ESTIMATE, state, settings, fields, POINTING, errors, needs)


def controller(
    *, state: Layout | None = None, settings: type = NoOptions, telemetry: Sequence[Field] = ()
) -> Callable[[Step], UserTask]:
    """Like `task`, for a step that calls `actuate`. It takes the place of the built-in controller."""
    return lambda step: declare(step, Stage.CONTROL, state, settings, telemetry, POINTING)


@kernel
def take_reading(bus: Record) -> Record:
    """An estimator's next reading, in time order. Ask `reading_is_ready` first."""
    return ring_take(bus.readings)


@kernel
def fresh_count(bus: Record) -> int:
    """How many readings arrived in this frame."""
    return int(bus.readings.written - first_fresh(bus))


@kernel
def fresh_reading(bus: Record, index: int) -> Record:
    """One of this frame's readings, which stays in the ring for the estimator."""
    return ring_entry(bus.readings, first_fresh(bus) + index)


@kernel
def body_vector(bus: Record, reading: Record) -> Vector:
    """A vector sensor's reading, in body axes."""
    return rotate(sensor_of(bus, reading).mount, reading.value)


@kernel
def count_reading(bus: Record, reading: Record, used: bool) -> None:
    """Tell the ground that a reading was used, or was refused."""
    report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.USED if used else Outcome.GATED, 0.0, 0)


@kernel
def publish_estimate(bus: Record, out: Record) -> None:
    """Fill the ATTITUDE_FIELDS of `out` from `bus.solution` and send it; or restart, if that is not finite."""
    if all_finite(bus.solution.q) and all_finite(bus.solution.rate):
        store(out.bias, bus.solution.bias)
        publish_attitude(bus, out)
    else:
        restart_estimator(bus, Reason.NOT_FINITE)


@kernel
def actuate(bus: Record, state: Record, settings: Record, command: float) -> None:
    """Send a controller's command, in rad/s^2. One that is not finite goes as zero."""
    state.actuation.sensor = settings.actuator
    state.actuation.command = bus.pointing.command = command if math.isfinite(command) else 0.0
    send(bus, _COMMAND_APID, state.actuation, bus.time_ns)
