"""Give sun sensor readings their reference: a unit vector, from the spacecraft if its orbit is known."""

from flightsw.core.bus import first_fresh, inbox_length, receive, received_at, seconds
from flightsw.core.declaration import task
from flightsw.core.task import Stage
from flightsw.kernels.linalg import all_finite
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import norm, unit
from flightsw.models.orbit import propagate
from flightsw.models.sun import seen_from, sun_position
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Record, record
from flightsw.services.references import accept_if, awaits_reference, supply_reference

SUN_FIT = Packet(
    "sun_fit",
    0x022,
    "Where the Sun appears from the Earth's centre, in inertial axes, as a parabola from the packet's time.",
    (
        Field("position", count=3, unit="m"),
        Field("velocity", count=3, unit="m/s"),
        Field("acceleration", count=3, unit="m/s^2"),
    ),
)
STATE = record(sent=SUN_FIT.layout, fit=SUN_FIT.layout, fit_ns="i8", has_fit="u1")

_FIT_APID = SUN_FIT.apid
# Wide limits on the distance in m, which catch a fit in other units.
_NEAREST, _FARTHEST = 1e10, 1e13


@task(stage=Stage.PREPARE, state=STATE, packets=(SUN_FIT,), needs=("orbit",))
def step(bus: Record, state: Record, settings: Record) -> int:
    sent = state.sent
    for index in range(inbox_length(bus)):
        if receive(bus, index, _FIT_APID, sent):
            finite = all_finite(sent.velocity) and all_finite(sent.acceleration)
            if accept_if(bus, _FIT_APID, finite and _NEAREST < norm(sent.position) < _FARTHEST):
                state.fit = sent
                state.fit_ns = received_at(bus, index)
                state.has_fit = 1
    if not state.has_fit:
        return OK
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        if awaits_reference(bus, reading):
            sun = sun_position(state.fit, seconds(reading.time_ns - state.fit_ns))
            located = propagate(bus.orbit, reading.time_ns)
            supply_reference(bus, reading, seen_from(sun, bus.orbit.x) if located else unit(sun))
    return OK
