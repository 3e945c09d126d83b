"""Give sun sensor readings their reference: a unit vector, from the spacecraft if its orbit is known.

Until the ground sends a fit of the Sun's path, that comes from the date.
"""

import numpy as np

from flightsw.core.bus import first_fresh, inbox_length, receive, received_at, seconds
from flightsw.core.declaration import task
from flightsw.core.task import Stage
from flightsw.jit import entry
from flightsw.kernels.linalg import all_finite, fill, store
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import norm, scale, subtract, unit
from flightsw.models.orbit import propagate
from flightsw.models.sky import sun_at
from flightsw.models.sun import seen_from, sun_position
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Record, filled, record
from flightsw.services.references import (
    DATE_INTERVAL_NS,
    accept_if,
    awaits_reference,
    date_is_due,
    supply_reference,
    with_calendar,
)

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
STATE = record(sent=SUN_FIT.layout, fit=SUN_FIT.layout, fit_ns="i8", has_fit="u1", from_date="u1")

# The Sun from the Earth's centre at the frame's time, or zeros until the ground has sent a fit.
_SHARED = {"sun": filled(position=np.zeros(3))}
_FIT_APID = SUN_FIT.apid
# Wide limits on the distance in m, which catch a fit in other units.
_NEAREST, _FARTHEST = 1e10, 1e13


@entry
def _fit_from_date(state: Record, date: Record, time_ns: int) -> None:
    now, later = sun_at(date, time_ns), sun_at(date, time_ns + DATE_INTERVAL_NS)
    store(state.fit.position, now)
    store(state.fit.velocity, scale(subtract(later, now), 1.0 / seconds(DATE_INTERVAL_NS)))
    fill(state.fit.acceleration, 0.0)
    state.fit_ns, state.has_fit, state.from_date = time_ns, 1, 1


@task(stage=Stage.PREPARE, state=STATE, boot=with_calendar, packets=(SUN_FIT,), needs=("orbit",), provides=_SHARED)
def step(bus: Record, state: Record, settings: Record) -> int:
    sent = state.sent
    for index in range(inbox_length(bus)):
        if receive(bus, index, _FIT_APID, sent):
            finite = all_finite(sent.velocity) and all_finite(sent.acceleration)
            if accept_if(bus, _FIT_APID, finite and _NEAREST < norm(sent.position) < _FARTHEST):
                state.fit = sent
                state.fit_ns = received_at(bus, index)
                state.has_fit, state.from_date = 1, 0
    if state.has_fit and not state.from_date:
        store(bus.sun.position, sun_position(state.fit, seconds(bus.time_ns - state.fit_ns)))
    for number in range(first_fresh(bus), bus.readings.written):
        reading = ring_entry(bus.readings, number)
        if awaits_reference(bus, reading):
            if date_is_due(bus, state.has_fit, state.from_date, state.fit_ns):
                _fit_from_date(state, settings, bus.time_ns)
            sun = sun_position(state.fit, seconds(reading.time_ns - state.fit_ns))
            located = propagate(bus.orbit, reading.time_ns)
            supply_reference(bus, reading, seen_from(sun, bus.orbit.x) if located else unit(sun))
    return OK
