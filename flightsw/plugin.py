"""All that a task needs, built in or a user's: a decorator, records for its memory, and kernels to reach the bus.

A step is `step(bus, state, settings)`, and returns OK. `docs/plugins.md` has a tutorial.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from flightsw.core.bus import (
    SOLUTION,
    downlink_room,
    first_fresh,
    inbox_length,
    note_innovation,
    publish,
    raise_event,
    receive,
    report_reading,
    seconds,
    send,
    sensor_of,
)
from flightsw.core.declaration import Declaration, task
from flightsw.core.task import NoOptions, Stage, Step, Vehicle
from flightsw.devices import ACTUATOR, ANGLE, ATTITUDE, CUSTOM, GYRO, PHOTODIODES, STAR_MAPPER, VECTOR
from flightsw.devices.single_axis import COMMAND as _COMMAND
from flightsw.jit import entry, kernel, shape
from flightsw.jit.tracer.differences import jacobian
from flightsw.jit.tracer.function import numpy_function
from flightsw.jit.wire import wire_size
from flightsw.kernels import FAILED, OK, all_finite, rotate, store
from flightsw.kernels.ring import ring_entry, ring_take, ring_waiting
from flightsw.kernels.vector import Values, Vector
from flightsw.models.kinematics import attitude_at
from flightsw.models.single_axis import POINTING_FIELDS, share_pointing
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.commands import TOKEN, command
from flightsw.protocol.definition import OVERHEAD_BYTES, Field, Packet
from flightsw.protocol.packets import HOUSEKEEPING, INNOVATION
from flightsw.records import REAL, Layout, Record, record
from flightsw.services.acknowledgements import acknowledge
from flightsw.services.handover import restart_estimator, switch_estimator
from flightsw.services.sun_vector import photodiodes_of
from flightsw.services.three_axis import (
    ATTITUDE_FIELD,
    BIAS_FIELD,
    RATE_FIELD,
    advance,
    first_bias_sigma,
    gap_variance,
    held_rate_noise,
    is_set_aside,
    observes_attitude,
    reading_is_ready,
    reading_quota,
)

__all__ = [
    "ACTUATOR",
    "ANGLE",
    "ATTITUDE",
    "ATTITUDE_FIELDS",
    "CUSTOM",
    "FAILED",
    "GYRO",
    "OK",
    "PHOTODIODES",
    "POINTING_FIELDS",
    "REAL",
    "SOLUTION",
    "STAR_MAPPER",
    "TOKEN",
    "VECTOR",
    "Event",
    "Field",
    "Outcome",
    "Packet",
    "Reason",
    "Stage",
    "Vehicle",
    "acknowledge",
    "actuate",
    "advance",
    "body_vector",
    "can_publish",
    "command",
    "controller",
    "count_reading",
    "entry",
    "estimator",
    "first_bias_sigma",
    "fresh_count",
    "fresh_reading",
    "gap_variance",
    "held_rate_noise",
    "inbox_length",
    "is_set_aside",
    "jacobian",
    "kernel",
    "numpy_function",
    "observes_attitude",
    "photodiodes_of",
    "publish",
    "publish_estimate",
    "raise_event",
    "reading_is_ready",
    "reading_quota",
    "receive",
    "record",
    "report_innovation",
    "restart_estimator",
    "seconds",
    "send",
    "sensor_of",
    "shape",
    "share_pointing",
    "switch_estimator",
    "take_reading",
    "task",
    "waiting_count",
    "waiting_reading",
]

ATTITUDE_FIELDS = (ATTITUDE_FIELD, RATE_FIELD, BIAS_FIELD)
_COMMAND_APID = _COMMAND.apid
# Besides the telemetry: its packet's headers, the innovation, and room left for housekeeping.
_OTHER_BYTES = OVERHEAD_BYTES + INNOVATION.size + HOUSEKEEPING.size


def estimator(
    *,
    state: Layout | None = None,
    settings: type = NoOptions,
    telemetry: Sequence[Field] = ATTITUDE_FIELDS,
    errors: Sequence[str] = (),
    acquire: bool = True,
    **parts: Any,
) -> Callable[[Step], Declaration]:
    """Like `task`, for an estimator. With `acquire`, `bus.solution` holds an attitude before its first step.

    `errors` name the states of `state.out.covariance`, a lower triangle that the step then fills.
    """
    parts["needs"] = (*(["acquisition"] if acquire else []), *parts.get("needs", ()))
    return task(state=state, settings=settings, telemetry=telemetry, errors=errors, stage=Stage.ESTIMATE, **parts)


def controller(
    *, state: Layout | None = None, settings: type = NoOptions, telemetry: Sequence[Field] = (), **parts: Any
) -> Callable[[Step], Declaration]:
    """Like `task`, for a step that calls `actuate`. It takes the place of the built-in controller."""
    return task(state=state, settings=settings, telemetry=telemetry, stage=Stage.CONTROL, **parts)


@kernel
def take_reading(bus: Record) -> Record:
    """An estimator's next reading, in time order. Ask `reading_is_ready` first."""
    return ring_take(bus.readings)


@kernel
def waiting_count(bus: Record) -> int:
    """How many readings the estimator has yet to take, ready or not."""
    return ring_waiting(bus.readings)


@kernel
def waiting_reading(bus: Record, index: int) -> Record:
    """One of those, oldest first, without taking it."""
    return ring_entry(bus.readings, bus.readings.written - ring_waiting(bus.readings) + index)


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
def report_innovation(
    bus: Record, reading: Record, outcome: Outcome, innovation: Values, variance: Values, square: float
) -> None:
    """In place of `count_reading`: with the innovation and its variance on each of the sensor's axes.

    `square` is the normalised squared innovation. A variance of 0 says that there was no prediction to test.
    """
    axes = min(len(innovation), 3)
    for axis in range(axes):
        note_innovation(bus, axis, innovation[axis], variance[axis])
    sensor = sensor_of(bus, reading)
    freedom = 0 if variance[0] == 0.0 else 2 if sensor.direction and sensor.kind == VECTOR else axes
    report_reading(bus, int(reading.sensor), reading.time_ns, outcome, square, freedom)


@kernel
def can_publish(bus: Record, out: Record) -> bool:
    """Whether this frame's reply has room for one more innovation, and `out` after it."""
    return downlink_room(bus) >= wire_size(out) + _OTHER_BYTES


@kernel
def publish_estimate(bus: Record, out: Record) -> None:
    """Fill the ATTITUDE_FIELDS of `out` from `bus.solution` and send it; or restart, if that is not finite."""
    if all_finite(bus.solution.q) and all_finite(bus.solution.rate):
        store(out.bias, bus.solution.bias)
        store(out.q, attitude_at(bus.solution, bus.time_ns))
        store(out.rate, bus.solution.rate)
        publish(bus, out, bus.time_ns)
    else:
        restart_estimator(bus, Reason.NOT_FINITE)


@kernel
def actuate(bus: Record, state: Record, settings: Record, command: float) -> None:
    """Send a controller's command, in rad/s^2. One that is not finite goes as zero."""
    state.actuation.sensor = settings.actuator
    state.actuation.command = bus.pointing.command = command if math.isfinite(command) else 0.0
    send(bus, _COMMAND_APID, state.actuation, bus.time_ns)
