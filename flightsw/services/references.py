"""What the tasks that supply reference vectors share."""

import math

from flightsw.core.bus import raise_event, sensor_of
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.vector import Vector, norm, scale
from flightsw.protocol.codes import Event, Reason
from flightsw.records import Record


@kernel
def awaits_reference(bus: Record, reading: Record) -> bool:
    """Whether the running task has to supply this reading's reference."""
    return not reading.referenced and bool(sensor_of(bus, reading).supplier == bus.running)


@kernel
def supply_reference(bus: Record, reading: Record, reference: Vector) -> None:
    """A reference that is zero or not finite is left out, and the estimator then reports the reading."""
    length = norm(reference)
    if 0.0 < length < math.inf:
        store(reading.reference, scale(reference, 1.0 / length if sensor_of(bus, reading).direction else 1.0))
        reading.referenced = 1


@entry
def accept_if(bus: Record, apid: int, sound: bool) -> bool:
    """Count and report an uplinked packet whose values are not `sound`."""
    if not sound:
        bus.counts.rejected_now += 1
        raise_event(bus, Event.PACKET_REJECTED, Reason.OUT_OF_RANGE, float(apid))
    return sound
