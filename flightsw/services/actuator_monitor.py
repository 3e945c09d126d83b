"""Take the readings of wheels and coils out of the ring, find a dead wheel, and keep the field for the coils."""

from dataclasses import dataclass

import numpy as np

from flightsw.checks import LoadError, within
from flightsw.core.bus import first_fresh, raise_event, seconds, sensor_of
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
from flightsw.records import REAL, Record, filled, record

_TESLA = 1e-9
_NO_SENSOR = 255
# A dipole below this share of the limit counts as off.
_OFF = 0.005
# Seconds over which torques are summed, and for which a wheel must then have given nothing.
_MEMORY, _DEAD_TIME = 60.0, 5.0
# A wheel is judged once it has been asked for this share of its greatest momentum, and this many sigmas.
_ASKED_SHARE, _ASKED_SIGMAS = 0.001, 30.0
# Friction is known only roughly: it may be this many times what is stated, or than the least in 1/s.
_FRICTION_MARGIN, _LEAST_FRICTION = 3.0, 1e-3
_ALIVE_SHARE, _FULL = 0.25, 0.95


@dataclass(frozen=True, kw_only=True)
class Options:
    """`magnetometer` is the sensor that the coils disturb and go by: by default the first that reads the field.

    If that is read in every frame, the coils rest in one of each `rest_every` frames, and other readings are dropped.
    """

    magnetometer: str | None = None
    rest_every: int = 4

    def __post_init__(self) -> None:
        within(self, "rest_every", 2, 10_000)


def _magnetometer(name: str | None, vehicle: Vehicle) -> int:
    able = {name: sensor for name, sensor in vehicle.sensors_of(VectorSensor).items() if not sensor.direction}
    if name is not None and name not in able:
        raise LoadError(f"magnetometer must name a vector sensor that reads in nT, and is {name!r}")
    name = name or next((name for name, sensor in able.items() if sensor.reference == "field" or name == "mag"), None)
    return vehicle.ports[name].position if name else _NO_SENSOR


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    settings = actuator_settings(vehicle.sensors.values())
    settings |= {"magnetometer": _magnetometer(options.magnetometer, vehicle), "rest_every": options.rest_every}
    if settings["has_coils"] and settings["magnetometer"] == _NO_SENSOR:
        raise LoadError("coils need a magnetometer: name one in tasks.actuator-monitor.magnetometer")
    each_wheel, each_coil = np.zeros(len(settings["wheel_axes"])), np.zeros(len(settings["coil_axes"]))
    wheels = filled(time_ns=0, command=each_wheel, sent=each_wheel, momentum=each_wheel, working=each_wheel > 0)
    coils = filled(
        command=each_coil, sent=each_coil, field=np.zeros(3), field_rate=np.zeros(3), field_ns=0, resting=True
    )
    sums = dict.fromkeys(("asked", "given", "doubt", "idle_time"), (REAL, len(each_wheel)))
    state = record(**sums, dipole=(REAL, len(each_coil)), interval_ns="i8", reported="u1", has_field="u1")
    return {"settings": settings, "state": state, "provides": {"wheels": wheels, "coils": coils, **ACTUATION}}


@kernel
def _judge_wheel(bus: Record, state: Record, settings: Record, i: int, gained: float, dt: float) -> None:
    """A dead wheel gives next to none of the momentum that it is asked for. `gained` is since the last frame."""
    wheels, kept = bus.wheels, max(1.0 - dt / _MEMORY, 0.0)
    momentum = wheels.momentum[i]
    state.asked[i] = kept * state.asked[i] + wheels.sent[i] * dt
    state.given[i] = kept * state.given[i] + gained + settings.friction * momentum * dt
    state.doubt[i] = kept * state.doubt[i] + max(settings.friction, _LEAST_FRICTION) * abs(momentum) * dt
    enough = max(_ASKED_SHARE * settings.max_momentum, _ASKED_SIGMAS * settings.noise)
    if (
        not abs(state.given[i]) < _ALIVE_SHARE * enough + state.doubt[i]
        or abs(momentum) > _FULL * settings.max_momentum
    ):
        state.asked[i] = state.given[i] = state.doubt[i] = 0.0
    idle = abs(state.asked[i]) > enough + _FRICTION_MARGIN * state.doubt[i]
    state.idle_time[i] = state.idle_time[i] + dt if idle else 0.0
    if wheels.working[i] and state.idle_time[i] > _DEAD_TIME:
        wheels.working[i] = 0
        raise_event(bus, Event.WHEEL_FAILED, Reason.NO_TORQUE, float(i))


@kernel
def _take_wheels(bus: Record, state: Record, settings: Record, reading: Record) -> None:
    wheels, dt = bus.wheels, seconds(reading.time_ns - bus.wheels.time_ns)
    if state.reported and dt <= 0.0:
        return
    before = along_axes(settings.wheel_axes, wheels.momentum)
    for i in range(shape(wheels.momentum)[0]):
        if not state.reported:
            wheels.working[i] = 1
            state.asked[i] = state.given[i] = state.doubt[i] = state.idle_time[i] = 0.0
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
        # The shortest, because a reading may be lost.
        state.interval_ns = min(state.interval_ns, elapsed_ns) if state.interval_ns > 0 else elapsed_ns
    store(coils.field, field)
    coils.field_ns, state.has_field = reading.time_ns, 1


@kernel
def _must_rest(bus: Record, state: Record, settings: Record) -> bool:
    """Whether the next frame should end in a reading of the field. Until two have come, any frame might."""
    period_ns, interval_ns = bus.config.period_ns, state.interval_ns
    if interval_ns <= 0:
        return True
    if 2 * interval_ns < 3 * period_ns:
        return bool((bus.frame + 1) % max(settings.rest_every, 2) == 0)
    return bool((bus.time_ns + period_ns - bus.coils.field_ns) % interval_ns < period_ns)


@task(stage=Stage.PREPARE, settings=Options, boot=_boot)
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        state.reported = state.has_field = state.interval_ns = 0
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
        if reading.kind == WHEELS or reading.kind == COILS or (magnetic and live):
            continue
        if magnetic:
            _take_field(bus, state, reading)
        readings.entries[kept % shape(readings.entries)[0]] = reading
        kept += 1
    readings.written, bus.fresh = kept, kept - first
    coils = bus.coils
    field = add(coils.field, scale(coils.field_rate, min(seconds(bus.time_ns - coils.field_ns), 1.0)))
    store(bus.actuation.torque, add(bus.actuation.torque, cross(along_axes(settings.coil_axes, state.dipole), field)))
    coils.resting = _must_rest(bus, state, settings)
    return OK
