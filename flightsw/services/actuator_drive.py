"""Send what the controller has left in `bus.wheels.command` and `bus.coils.command`, within the devices' limits."""

from flightsw.core.bus import MAX_TASKS, send
from flightsw.core.declaration import Parts, task
from flightsw.core.task import NoOptions, Stage, Vehicle
from flightsw.devices import Coils, Wheels
from flightsw.devices.actuators import actuator_settings
from flightsw.jit import kernel, shape
from flightsw.kernels.axes import scale_into
from flightsw.kernels.linalg import fill
from flightsw.kernels.status import OK
from flightsw.records import Record, record


def _boot(options: NoOptions, vehicle: Vehicle) -> Parts:
    known = actuator_settings(vehicle.sensors.values())
    settings, state = {name: known[name] for name in ("max_torque", "max_dipole")}, {}
    for name, kind, axes in (("wheels", Wheels, "wheel_axes"), ("coils", Coils, "coil_axes")):
        port = next((vehicle.ports[device] for device in vehicle.sensors_of(kind)), None)
        settings[name] = (port.position, port.command.apid) if port and port.command else (0, 0)
        state[name] = record(sensor="u1", command=("f8", len(known[axes])))
    return {"settings": settings, "state": record(**state, enabled="i8")}


@kernel
def _drive(bus: Record, device: Record, out: Record, port: Record, limit: float) -> None:
    for i in range(shape(device.sent)[0]):
        device.sent[i] = device.command[i]
    scale_into(device.sent, limit)
    for i in range(shape(device.sent)[0]):
        out.command[i] = device.sent[i]
    out.sensor = port[0]
    if port[1]:
        send(bus, port[1], out, bus.time_ns)


@task(stage=Stage.ACTUATE, boot=_boot, needs=("actuator-monitor",), essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    enabled = 0
    for index in range(MAX_TASKS):
        enabled += bus.tasks[index].enabled != 0
    # A controller that has failed, or been disabled, must not leave a motor running.
    if enabled < state.enabled:
        fill(bus.wheels.command, 0.0)
        fill(bus.coils.command, 0.0)
    state.enabled = enabled
    _drive(bus, bus.wheels, state.wheels, settings.wheels, settings.max_torque)
    _drive(bus, bus.coils, state.coils, settings.coils, 0.0 if bus.coils.resting else settings.max_dipole)
    return OK
