"""A controller class: what `control` is given, and where its commands go."""

import functools
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.classes import contract, surroundings
from flightsw.classes.contract import Shapes, Source, array_of, number_of, refusal
from flightsw.classes.hosted import Plan, Report
from flightsw.classes.hosting import CALL, NOTHING
from flightsw.core.bus import publish_numbers, reading_layout, sensor_room
from flightsw.core.task import Vehicle
from flightsw.devices import Actuator, Coils, Sensor, Wheels
from flightsw.devices.actuators import AxialActuator
from flightsw.devices.single_axis import COMMAND
from flightsw.jit.tracer.refusal import Refusal
from flightsw.kernels.linalg import all_finite, fill, store, store_matrix
from flightsw.models.kinematics import attitude_at
from flightsw.records import REAL, Record

_BOOT, _START, _CONTROL = range(3)
_OFFERED: dict[str, Source] = {
    **{name: number_of(name) for name in ("t", "dt")},
    **{name: array_of(name) for name in ("q", "rate", "bias")},
    "valid": lambda io: bool(io.valid[0]),
    **surroundings.SOURCES,
}
_TARGET = {name: array_of(name) for name in ("target_q", "target_rate")}
_RETURNS = 'control returns a dict of commands, as in {"NAME": command}'


@p.kernel
def _present(bus: Record, state: Record) -> None:
    io, solution = state.io, bus.solution
    io.t[0], io.valid[0] = p.seconds(bus.time_ns), solution.valid
    due_ns = bus.config.period_ns * bus.config.schedule[bus.running % p.shape(bus.config.schedule)[0]].period
    io.dt[0] = p.seconds(due_ns if bus.starting or bus.time_ns <= state.time_ns else bus.time_ns - state.time_ns)
    state.time_ns = bus.time_ns
    store_matrix(io.latest, bus.latest.values)
    if solution.valid:
        store(io.q, attitude_at(solution, bus.time_ns))
        store(io.rate, solution.rate)
        store(io.bias, solution.bias)
        return
    if not state.booted:
        store(io.q, (0.0, 0.0, 0.0, 1.0))
    for index in range(p.fresh_count(bus)):
        reading = p.fresh_reading(bus, index)
        if reading.kind == p.GYRO:
            for i in range(3):
                io.rate[i] = reading.value[i] - io.bias[i]


@p.kernel
def _drive_axis(bus: Record, state: Record, settings: Record, commands: Any) -> None:
    p.actuate(bus, state, settings.host, commands[settings.host.actuator % p.shape(commands)[0], 0])


@p.kernel
def _drive_axes(bus: Record, state: Record, settings: Record, commands: Any) -> None:
    """A set that the vehicle lacks has one zero axis, and whatever is stored for it goes nowhere."""
    store(bus.wheels.command, commands[settings.host.wheels % p.shape(commands)[0]])
    store(bus.coils.command, commands[settings.host.coils % p.shape(commands)[0]])


@p.kernel
def _no_target(bus: Record, io: Record) -> None:
    pass


@p.kernel
def _target(bus: Record, io: Record) -> None:
    store(io.target_q, bus.target.q)
    store(io.target_rate, bus.target.rate)


@functools.cache
def _host_for(locate: Any, aim: Any, drive: Any) -> Any:
    @p.entry
    def host(bus: Record, state: Record, settings: Record) -> int:
        io, called = state.io, state.called
        if called == NOTHING:
            _present(bus, state)
            aim(bus, io)
            locate(bus, state, settings, bus.time_ns)
            booted, state.booted = state.booted, 1
            return CALL + (_BOOT if not booted else _START if bus.starting else _CONTROL)
        if called < _CONTROL and not io.failed[0]:
            return CALL + _CONTROL
        if called <= _CONTROL or io.failed[0]:
            for row in io.commands:
                if io.failed[0] or not all_finite(row):
                    fill(row, 0.0)
            drive(bus, state, settings, io.commands)
        if io.failed[0]:
            state.booted = 0
            return p.FAILED
        if called == _CONTROL and settings.host.count:
            return CALL + int(settings.host.report)
        if settings.host.count:
            publish_numbers(bus, state.numbers, settings.host.count, state.number)
        return p.OK

    return host


def _latest(number: int, device: Sensor) -> Source:
    count, is_one_number = device.value_count, device.value_count == 1 and not device.paired_packet
    return lambda io: float(io.latest[number, 0]) if is_one_number else np.array(io.latest[number, :count], float)


def _report(kind: type, shapes: Shapes) -> Report:
    fields = contract.telemetry_fields(kind, shapes, contract.listed(kind, "telemetry"), [])
    sizes = [(field.name, field.count) for field in fields]

    def report(instance: Any, io: Any) -> None:
        contract.send_attributes(instance, sizes, io.numbers)

    return Report(report, fields)


def plan(kind: type, vehicle: Vehicle) -> Plan:
    """Raises Refusal."""
    devices = list(enumerate(vehicle.sensors.items()))
    actuators = {name: (at, d.command_packet.fields[1].count) for at, (name, d) in devices if d.command_packet}
    if not actuators:
        raise refusal(kind, "control", "a controller needs an actuator, and the scenario has none")
    readings = {name.replace("-", "_"): _latest(at, device) for at, (name, device) in devices if device.packet}
    three_axis = bool(vehicle.sensors_of(AxialActuator))
    offered = _OFFERED | (_TARGET if three_axis else {})
    for name in readings.keys() & offered.keys() & contract.parameters_of(kind, "control").keys():
        raise refusal(kind, "control", f"{name} names both a device and something else", "Rename the device.")
    asked: set[str] = set()
    start = contract.caller(kind, "start", readings | offered, asked)
    call = contract.caller(kind, "control", readings | offered, asked)

    def control(instance: Any, io: Any) -> None:
        commands = call(instance, io)
        io.commands[:] = 0.0
        if commands is not None and not isinstance(commands, dict):
            raise Refusal(_RETURNS)
        for name, command in (commands or {}).items():
            if name not in actuators:
                raise Refusal(f"control commands {name}, and the actuators are: {known}")
            at, count = actuators[name]
            if np.size(command) != count:
                raise Refusal(f"{name} takes {count} numbers, and control gives it {np.size(command)}")
            io.commands[at, :count] = np.ravel(command)

    known, room = ", ".join(actuators), sensor_room(len(devices))
    around = surroundings.surroundings(asked, vehicle)
    io = {"failed": ("i8", 1), "valid": ("i8", 1), "t": (REAL, 1), "dt": (REAL, 1), "q": (REAL, 4)}
    io |= {"rate": (REAL, 3), "bias": (REAL, 3), **surroundings.FIELDS}
    if three_axis:
        io |= {"target_q": (REAL, 4), "target_rate": (REAL, 3)}
        host = _host_for(around.locate, _target, _drive_axes)
        driven = {
            name: next((at for at, (_, device) in devices if isinstance(device, own)), 0)
            for name, own in (("wheels", Wheels), ("coils", Coils))
        }
    else:
        host, driven = _host_for(around.locate, _no_target, _drive_axis), {"actuator": vehicle.only(Actuator)[0]}
    widths = {"latest": reading_layout(vehicle.widest_reading)["value"].shape[0]}
    widths["commands"] = max(count for _, count in actuators.values())
    return Plan(
        host,
        [contract.booting(kind, start), start, contract.located(kind, "control", control)],
        io | {name: (REAL, room, width) for name, width in widths.items()},
        {"time_ns": "i8", "booted": "u1", "actuation": COMMAND.layout},
        {**driven, **around.settings},
        lambda shapes: _report(kind, shapes),
        {"needs": ("uplink", *around.needs)},
    )
