"""Keep the orbit and the Earth's orientation, for the reference models.

Until the ground sends the orientation, it comes from the date.
"""

import numpy as np

from flightsw.core.bus import inbox_length, receive, received_at
from flightsw.core.declaration import task
from flightsw.core.task import Stage
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import inner, store
from flightsw.kernels.quaternion import Quaternion, normalise, rotate
from flightsw.kernels.status import OK
from flightsw.kernels.vector import norm
from flightsw.models.orbit import EARTH_RADIUS, ORBIT, STEP_NS, propagate
from flightsw.models.sky import earth_orientation_at
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Record, record
from flightsw.services.references import accept_if, date_is_due, with_calendar

ORBIT_STATE = Packet(
    "orbit_state",
    0x020,
    "The spacecraft at the packet's time, from the Earth's centre in inertial axes.",
    (Field("position", count=3, unit="m"), Field("velocity", count=3, unit="m/s")),
)
EARTH_ORIENTATION = Packet(
    "earth_orientation",
    0x021,
    "The Earth at the packet's time. It then turns steadily about its own z axis.",
    (Field("q", count=4, doc="Earth-fixed to inertial, x y z w"),),
)
STATE = record(orbit_state=ORBIT_STATE.layout, earth=EARTH_ORIENTATION.layout, from_date="u1")

_STATE_APID, _EARTH_APID = ORBIT_STATE.apid, EARTH_ORIENTATION.apid
_NEAREST, _FARTHEST, _FASTEST = 0.99 * EARTH_RADIUS, 1e10, 1e5
_QUATERNION_TOLERANCE = 0.01
_AT_BOOT = np.zeros(1, ORBIT)
_AT_BOOT["pole"] = (0.0, 0.0, 1.0)


@kernel
def _take_state(bus: Record, sent: Record, time_ns: int) -> None:
    sound = _NEAREST < norm(sent.position) < _FARTHEST and norm(sent.velocity) < _FASTEST
    if accept_if(bus, _STATE_APID, sound):
        for i in range(3):
            bus.orbit.x[i], bus.orbit.x[3 + i] = sent.position[i], sent.velocity[i]
        bus.orbit.time_ns = time_ns
        bus.orbit.has_state = 1


@entry
def _set_earth(orbit: Record, q: Quaternion, time_ns: int) -> None:
    store(orbit.earth, q)
    store(orbit.pole, rotate(orbit.earth, (0.0, 0.0, 1.0)))
    orbit.earth_ns = time_ns
    orbit.has_earth = 1


@kernel
def _take_earth(bus: Record, state: Record, time_ns: int) -> None:
    if accept_if(bus, _EARTH_APID, abs(inner(state.earth.q, state.earth.q) - 1.0) < _QUATERNION_TOLERANCE):
        _set_earth(bus.orbit, normalise(state.earth.q), time_ns)
        state.from_date = 0


@task(
    stage=Stage.PREPARE,
    state=STATE,
    boot=with_calendar,
    packets=(ORBIT_STATE, EARTH_ORIENTATION),
    provides={"orbit": _AT_BOOT},
)
def step(bus: Record, state: Record, settings: Record) -> int:
    for index in range(inbox_length(bus)):
        if receive(bus, index, _STATE_APID, state.orbit_state):
            _take_state(bus, state.orbit_state, received_at(bus, index))
        elif receive(bus, index, _EARTH_APID, state.earth):
            _take_earth(bus, state, received_at(bus, index))
    if bus.orbit.has_state and date_is_due(bus, bus.orbit.has_earth, state.from_date, bus.orbit.earth_ns):
        _set_earth(bus.orbit, earth_orientation_at(settings, bus.time_ns), bus.time_ns)
        state.from_date = 1
    # The models carry the state to each reading. This keeps it near when there are none.
    if bus.orbit.has_state and bus.time_ns - bus.orbit.time_ns >= STEP_NS:
        bus.orbit.has_state = propagate(bus.orbit, bus.time_ns)
    return OK
