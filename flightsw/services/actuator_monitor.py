"""Take the readings of wheels and coils out of the ring, find a dead wheel, and keep the field for the coils."""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.checks import LoadError, within
from flightsw.core.bus import first_fresh, inbox_length, raise_event, receive, seconds, sensor_of
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Stage, Vehicle
from flightsw.devices import COILS, WHEELS, VectorSensor
from flightsw.devices.actuators import actuator_settings
from flightsw.jit import kernel, shape
from flightsw.kernels.axes import along_axes
from flightsw.kernels.linalg import fill, store
from flightsw.kernels.quaternion import rotate
from flightsw.kernels.ring import ring_entry
from flightsw.kernels.status import OK
from flightsw.kernels.vector import add, cross, scale, subtract
from flightsw.models.rigid_body import ACTUATION
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.commands import TOKEN
from flightsw.protocol.definition import Field, Packet
from flightsw.records import REAL, Record, filled, record
from flightsw.services.acknowledgements import acknowledge

USE_WHEEL: Final = Packet(
    "wheel",
    0x03A,
    "Takes a wheel out of use, or gives one that was found dead another try.",
    (TOKEN, Field("index", "u1", doc="from 0"), Field("working", "u1", doc="0 or 1")),
)
_USE_WHEEL = USE_WHEEL.apid
_TESLA = 1e-9
_NO_SENSOR = 255
# A dipole below this share of the limit counts as off.
_OFF = 0.005
# Seconds over which torques are summed, and for which a wheel must then have given nothing.
_MEMORY, _DEAD_TIME = 60.0, 5.0
# A wheel is judged once it has been asked for this share of its greatest momentum, and this many sigmas.
_ASKED_SHARE, _ASKED_SIGMAS = 0.001, 30.0
# Friction is known only roughly: it may be this many times what is stated, or than the least in 1/s.
# The margin doubles whenever a wheel under suspicion proves to be alive.
_FRICTION_MARGIN, _WIDEST_MARGIN, _LEAST_FRICTION = 3.0, 50.0, 1e-3
_ALIVE_SHARE, _FULL = 0.25, 0.9
# The push on a wheel under suspicion grows to this share of its greatest torque.
_PROBE_SHARE = 0.25


@dataclass(frozen=True, kw_only=True)
class Options:
    """`magnetometer` is the sensor that the coils disturb and go by: by default the first that reads the field.

    The coils rest for the `rest_frames` that end in one of its readings. If it is read too often for that, they do so
    once in `rest_every` frames. A reading taken while a coil reports a dipole is dropped, and if they were meant to be
    off for it they stay so until a clean one comes.
    """

    magnetometer: str | None = None
    rest_frames: int = 1
    rest_every: int = 4

    def __post_init__(self) -> None:
        within(self, "rest_frames", 1, 1000)
        within(self, "rest_every", self.rest_frames + 1, 10_000)


def _magnetometer(name: str | None, vehicle: Vehicle) -> int:
    able = {name: sensor for name, sensor in vehicle.sensors_of(VectorSensor).items() if not sensor.direction}
    if name is not None and name not in able:
        raise LoadError(f"magnetometer must name a vector sensor that reads in nT, and is {name!r}")
    name = name or next((name for name, sensor in able.items() if sensor.reference == "field" or name == "mag"), None)
    return vehicle.ports[name].position if name else _NO_SENSOR


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    settings = actuator_settings(vehicle.sensors.values())
    settings |= vars(options) | {"magnetometer": _magnetometer(options.magnetometer, vehicle)}
    if settings["has_coils"] and settings["magnetometer"] == _NO_SENSOR:
        raise LoadError("coils need a magnetometer: name one in tasks.actuator-monitor.magnetometer")
    each_wheel, each_coil = np.zeros(len(settings["wheel_axes"])), np.zeros(len(settings["coil_axes"]))
    torques = dict.fromkeys(("command", "sent", "probe"), each_wheel)
    wheels = filled(time_ns=0, **torques, momentum=each_wheel, working=each_wheel > 0, axes=settings["wheel_axes"])
    coils = filled(
        command=each_coil, sent=each_coil, field=np.zeros(3), field_rate=np.zeros(3), field_ns=0, resting=True
    )
    sums = dict.fromkeys(("asked", "unreported", "given", "doubt", "margin", "idle_time"), (REAL, len(each_wheel)))
    state = record(
        **sums,
        sent=USE_WHEEL.layout,
        dipole=(REAL, len(each_coil)),
        clean=(REAL, 3),
        **dict.fromkeys(("ran_ns", "read_ns", "interval_ns", "last_interval_ns"), "i8"),
        **dict.fromkeys(("reported", "was_read", "has_field", "spoiled"), "u1"),
    )
    return {"settings": settings, "state": state, "provides": {"wheels": wheels, "coils": coils, **ACTUATION}}


@kernel
def _judge_wheel(bus: Record, state: Record, settings: Record, i: int, gained: float, dt: float) -> None:
    """A dead wheel gives next to none of the momentum that it is asked for. `gained` is since its last report.

    So does one that has more friction than we know of, until it is pushed harder: the controller adds `probe`.
    """
    wheels, kept = bus.wheels, max(1.0 - dt / _MEMORY, 0.0)
    momentum = wheels.momentum[i]
    state.asked[i], state.unreported[i] = kept * state.asked[i] + state.unreported[i], 0.0
    state.given[i] = kept * state.given[i] + gained + settings.friction * momentum * dt
    state.doubt[i] = kept * state.doubt[i] + max(settings.friction, _LEAST_FRICTION) * abs(momentum) * dt
    enough = max(_ASKED_SHARE * settings.max_momentum, _ASKED_SIGMAS * settings.noise)
    if (
        not abs(state.given[i]) < _ALIVE_SHARE * enough + state.doubt[i]
        or abs(momentum) > _FULL * settings.max_momentum
    ):
        state.asked[i] = state.given[i] = state.doubt[i] = 0.0
        if wheels.probe[i] != 0.0:
            state.margin[i] = min(2.0 * state.margin[i], _WIDEST_MARGIN)
    idle = abs(state.asked[i]) > enough + state.margin[i] * state.doubt[i]
    state.idle_time[i] = state.idle_time[i] + min(dt, _DEAD_TIME / 2) if idle else 0.0
    if wheels.working[i] and state.idle_time[i] > _DEAD_TIME:
        wheels.working[i] = 0
        raise_event(bus, Event.WHEEL_FAILED, Reason.NO_TORQUE, float(i))
    push = _PROBE_SHARE * settings.max_torque * state.idle_time[i] / _DEAD_TIME
    wheels.probe[i] = math.copysign(push, state.asked[i]) if wheels.working[i] else 0.0


@kernel
def _trust(bus: Record, state: Record, i: int, working: bool) -> None:
    bus.wheels.working[i], bus.wheels.probe[i], state.margin[i] = working, 0.0, _FRICTION_MARGIN
    state.asked[i] = state.unreported[i] = state.given[i] = state.doubt[i] = state.idle_time[i] = 0.0


@kernel
def _obey(bus: Record, state: Record) -> Reason:
    if not state.reported:
        return Reason.NOT_ALLOWED
    if state.sent.index >= shape(bus.wheels.working)[0] or state.sent.working > 1:
        return Reason.OUT_OF_RANGE
    _trust(bus, state, int(state.sent.index), state.sent.working == 1)
    return Reason.NONE


@kernel
def _take_wheels(bus: Record, state: Record, settings: Record, reading: Record) -> None:
    wheels, dt = bus.wheels, seconds(reading.time_ns - bus.wheels.time_ns)
    if state.reported and dt <= 0.0:
        return
    before = along_axes(settings.wheel_axes, wheels.momentum)
    for i in range(shape(wheels.momentum)[0]):
        if not state.reported:
            _trust(bus, state, i, True)
        else:
            _judge_wheel(bus, state, settings, i, reading.value[i] - wheels.momentum[i], dt)
        wheels.momentum[i] = reading.value[i]
    after = along_axes(settings.wheel_axes, wheels.momentum)
    if state.reported:
        store(bus.actuation.torque, scale(subtract(before, after), 1.0 / dt))
    store(bus.actuation.momentum, scale(add(before, after), 0.5) if state.reported else after)
    wheels.time_ns, state.reported = reading.time_ns, 1


@kernel
def _take_field(bus: Record, state: Record, reading: Record) -> None:
    coils, elapsed_ns = bus.coils, reading.time_ns - bus.coils.field_ns
    if state.has_field and elapsed_ns <= 0:
        return
    field = scale(rotate(sensor_of(bus, reading).mount, reading.value), _TESLA)
    if state.has_field:
        store(coils.field_rate, scale(subtract(field, coils.field), 1.0 / seconds(elapsed_ns)))
    store(coils.field, field)
    coils.field_ns, state.has_field = reading.time_ns, 1


@kernel
def _time_magnetometer(state: Record, time_ns: int) -> None:
    """The shorter of its last two intervals: a lost reading changes nothing, and a stray one is soon forgotten."""
    elapsed_ns = time_ns - state.read_ns
    if state.was_read and elapsed_ns > 0:
        state.interval_ns = min(state.last_interval_ns, elapsed_ns) if state.last_interval_ns > 0 else elapsed_ns
        state.last_interval_ns = elapsed_ns
    state.read_ns, state.was_read = time_ns, 1


@kernel
def _is_read_often(bus: Record, state: Record, settings: Record) -> bool:
    """Too often for the coils to rest at every reading."""
    return bool(2 * state.interval_ns < (2 * settings.rest_frames + 1) * bus.config.period_ns)


@kernel
def _must_rest(bus: Record, state: Record, settings: Record) -> bool:
    """Whether the coils must be off in the next frame. Until two readings have come, any frame might end in one."""
    period_ns, interval_ns, frames = bus.config.period_ns, state.interval_ns, settings.rest_frames
    if interval_ns <= 0 or state.spoiled:
        return True
    if _is_read_often(bus, state, settings):
        # Longer by the magnetometer's own interval, so that some reading falls at the end of it.
        frames += (interval_ns - 1) // max(period_ns, 1)
        return bool((bus.frame + frames) % max(settings.rest_every, frames + 1, 2) < frames)
    return bool((bus.time_ns + frames * period_ns - state.read_ns) % interval_ns < frames * period_ns)


@task(stage=Stage.PREPARE, settings=Options, boot=_boot, packets=(USE_WHEEL,), needs=("uplink",))
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        state.reported = state.was_read = state.has_field = state.spoiled = 0
        state.interval_ns = state.last_interval_ns = 0
    for i in range(shape(state.unreported)[0]):
        state.unreported[i] += bus.wheels.sent[i] * seconds(bus.time_ns - state.ran_ns)
    state.ran_ns = bus.time_ns
    if seconds(bus.time_ns - bus.wheels.time_ns) > _DEAD_TIME / 2:
        fill(bus.wheels.probe, 0.0)
    for index in range(inbox_length(bus)):
        if receive(bus, index, _USE_WHEEL, state.sent):
            acknowledge(bus, index, _obey(bus, state))
    readings, first = bus.readings, first_fresh(bus)
    fill(state.dipole, 0.0)
    fill(bus.actuation.torque, 0.0)
    live = False
    for number in range(first, readings.written):
        reading = ring_entry(readings, number)
        if reading.kind == WHEELS:
            _take_wheels(bus, state, settings, reading)
        elif reading.kind == COILS:
            for i in range(shape(state.dipole)[0]):
                state.dipole[i] = reading.value[i]
                live |= abs(reading.value[i]) > _OFF * settings.max_dipole
    kept = first
    for number in range(first, readings.written):
        reading = ring_entry(readings, number)
        magnetic = reading.sensor == settings.magnetometer
        if magnetic:
            _time_magnetometer(state, reading.time_ns)
            state.spoiled = live and (bus.coils.resting != 0 or not _is_read_often(bus, state, settings))
        if reading.kind == WHEELS or reading.kind == COILS or (magnetic and live):
            continue
        if magnetic:
            _take_field(bus, state, reading)
        readings.entries[kept % shape(readings.entries)[0]] = reading
        kept += 1
    readings.written, bus.fresh = kept, kept - first
    if settings.has_coils:
        # What a plug-in controller takes for the magnetometer's latest reading must not have the coils' field either.
        latest = bus.latest.values[settings.magnetometer % shape(bus.latest.values)[0]]
        for i in range(3):
            latest[i] = state.clean[i] = state.clean[i] if live else latest[i]
    coils = bus.coils
    field = add(coils.field, scale(coils.field_rate, min(seconds(bus.time_ns - coils.field_ns), 1.0)))
    store(bus.actuation.torque, add(bus.actuation.torque, cross(along_axes(settings.coil_axes, state.dipole), field)))
    coils.resting = _must_rest(bus, state, settings)
    return OK
