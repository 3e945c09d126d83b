"""What the tasks that supply reference vectors share."""

import math
from typing import Final

from flightsw.core.bus import raise_event, sensor_of
from flightsw.core.declaration import Parts
from flightsw.core.task import NoOptions, Vehicle
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.vector import Vector, dot, unit
from flightsw.models.sky import calendar
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Record

DATE_INTERVAL_NS: Final = 3_600_000_000_000


@kernel
def awaits_reference(bus: Record, reading: Record) -> bool:
    """Whether the running task has to supply this reading's reference."""
    return not reading.referenced and bool(sensor_of(bus, reading).supplier == bus.running)


@kernel
def supply_reference(bus: Record, reading: Record, reference: Vector) -> None:
    """A reference that is zero or not finite is left out, and the estimator then reports the reading."""
    if 0.0 < dot(reference, reference) < math.inf:
        store(reading.reference, unit(reference) if sensor_of(bus, reading).direction else reference)
        reading.referenced = 1


@entry
def accept_if(bus: Record, apid: int, sound: bool) -> bool:
    """Count and report an uplinked packet whose values are not `sound`."""
    if not sound:
        bus.counts.rejected_now += 1
        raise_event(bus, Event.PACKET_REJECTED, Reason.OUT_OF_RANGE, float(apid))
    return sound


def with_calendar(options: NoOptions, vehicle: Vehicle) -> Parts:
    return {"settings": calendar(vehicle.epoch)}


@kernel
def date_is_due(bus: Record, known: int, from_date: int, known_ns: int) -> bool:
    """Whether to work something out from the date: it was never sent, and the last result is old."""
    return bool(not known or (from_date and not 0 <= bus.time_ns - known_ns < DATE_INTERVAL_NS))
