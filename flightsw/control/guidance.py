"""Put the attitude that is wanted, and its rate, in `bus.target`."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Final, Literal

import numpy as np

from flightsw import plugin as p
from flightsw.checks import unit_quaternion
from flightsw.devices import Quadruple
from flightsw.kernels.linalg import inner, store
from flightsw.kernels.quaternion import Quaternion, compose, normalise, quaternion, rotate_back
from flightsw.kernels.vector import Vector, cross, dot, scale, unit, vector
from flightsw.models.kinematics import attitude_at
from flightsw.models.orbit import propagate
from flightsw.models.sky import calendar, sun_at
from flightsw.records import REAL, Record, filled, record


class Target(IntEnum):
    NADIR = 0
    SUN = 1
    INERTIAL = 2


SET_TARGET: Final = p.Packet(
    "target",
    0x039,
    "Chooses what to point at.",
    (
        p.TOKEN,
        p.Field("target", "u1", codes=Target),
        p.Field("attitude", count=4, doc="body to the target's axes, x y z w; all zeros for no turn"),
    ),
)
_SET_TARGET = SET_TARGET.apid
_NO_TURN = (0.0, 0.0, 0.0, 1.0)
_QUATERNION_TOLERANCE = 0.002
# The Sun moves by 0.0007 deg in this time.
_SUN_INTERVAL_NS = 60_000_000_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The axes of `target` have, for the nadir, z down and y against the orbit's normal; for the Sun, y to the Sun
    and z towards the north. `attitude` carries body vectors into those axes.
    """

    target: Literal["nadir", "sun", "inertial"] = "nadir"
    attitude: Quadruple = _NO_TURN

    def __post_init__(self) -> None:
        unit_quaternion(self, "attitude")


STATE = record(sent=SET_TARGET.layout, attitude=(REAL, 4), sun=(REAL, 4), sun_ns="i8", target="u1", commanded="u1")
_SECTIONS = {"target": filled(q=np.array(_NO_TURN), rate=np.zeros(3), valid=False)}


def _boot(options: Options, vehicle: p.Vehicle) -> dict[str, Any]:
    chosen = {"target": Target[options.target.upper()].value, "attitude": np.array(options.attitude, float)}
    return {"settings": chosen | calendar(vehicle.epoch)}


@p.kernel
def _axes_with(along_y: Vector, near_z: Vector) -> Quaternion:
    """Shepperd's method: the quaternion from whichever of its components is largest."""
    x, y = unit(cross(along_y, near_z)), unit(along_y)
    z = cross(x, y)
    trace = x[0] + y[1] + z[2]
    largest = max(trace, x[0], y[1], z[2])
    if largest == x[0]:
        return normalise((1.0 + 2.0 * x[0] - trace, x[1] + y[0], x[2] + z[0], y[2] - z[1]))
    if largest == y[1]:
        return normalise((x[1] + y[0], 1.0 + 2.0 * y[1] - trace, y[2] + z[1], z[0] - x[2]))
    if largest == z[2]:
        return normalise((x[2] + z[0], y[2] + z[1], 1.0 + 2.0 * z[2] - trace, x[1] - y[0]))
    return normalise((y[2] - z[1], z[0] - x[2], x[1] - y[0], 1.0 + trace))


@p.kernel
def _obey(state: Record) -> p.Reason:
    sent = state.sent
    square = inner(sent.attitude, sent.attitude)
    if sent.target > Target.INERTIAL.value or not (square == 0.0 or abs(square - 1.0) < _QUATERNION_TOLERANCE):
        return p.Reason.OUT_OF_RANGE
    store(state.attitude, sent.attitude)
    if square == 0.0:
        state.attitude[3] = 1.0
    state.target, state.commanded = sent.target, 1
    return p.Reason.NONE


@p.task(state=STATE, settings=Options, boot=_boot, packets=(SET_TARGET,), provides=_SECTIONS, needs=("orbit",))
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting or not state.commanded:
        store(state.attitude, settings.attitude)
        state.target, state.commanded = settings.target, 0
    for index in range(p.inbox_length(bus)):
        if p.receive(bus, index, _SET_TARGET, state.sent):
            p.acknowledge(bus, index, _obey(state))
    target, q, rate = bus.target, quaternion(state.attitude), scale(state.attitude, 0.0)
    located = propagate(bus.orbit, bus.time_ns)
    if state.target == Target.NADIR.value and located:
        position = vector(bus.orbit.x)
        normal = cross(position, bus.orbit.x[3:])
        q = compose(_axes_with(scale(normal, -1.0), scale(position, -1.0)), q)
        rate = scale(normal, 1.0 / dot(position, position))
    elif state.target == Target.SUN.value:
        if not (0 <= bus.time_ns - state.sun_ns < _SUN_INTERVAL_NS and inner(state.sun, state.sun) > 0.0):
            store(state.sun, _axes_with(unit(sun_at(settings, bus.time_ns)), (0.0, 0.0, 1.0)))
            state.sun_ns = bus.time_ns
        q = compose(state.sun, q)
    store(target.q, normalise(q))
    body = attitude_at(bus.solution, bus.time_ns) if bus.solution.valid else quaternion(target.q)
    store(target.rate, rotate_back(body, rate))
    target.valid = (located or state.target != Target.NADIR.value) and math.isfinite(target.q[3])
    return p.OK
