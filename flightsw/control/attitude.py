"""Three-axis control with wheels and coils: detumble, wait for an attitude, and point at `bus.target`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import plugin as p
from flightsw.checks import LoadError, positive, within
from flightsw.control.coil_pointing import OBSERVER, coil_dipole
from flightsw.control.laws import b_dot, dipole_for, feedback, wanted_rate
from flightsw.control.modes import SATURATED, SET_MODE, Mode, choose_mode
from flightsw.devices import GYRO
from flightsw.devices.actuators import actuator_settings
from flightsw.kernels.axes import along_axes, scale_into, share
from flightsw.kernels.linalg import all_finite, fill, store
from flightsw.kernels.quaternion import rotation_between
from flightsw.kernels.vector import Vector, add, cross, dot, norm, scale, subtract, vector
from flightsw.models.kinematics import attitude_at
from flightsw.records import REAL, Record, record

_DEGREE = math.radians(1)
_ZERO = (0.0, 0.0, 0.0)
# A gyro or a magnetometer that has been silent for longer, in seconds, says nothing about the present.
_STALE = 10.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """`detumble_gain` is in N m s, the other gains in powers of 1/s, rates in rad/s, and times in seconds.

    The body is calm after `calm_time` under `calm_rate`. Pointing starts when the estimate's sigma is under
    `acquire_sigma`, and stops when it is over `lost_sigma`, or the estimate is older than `max_age`.
    """

    detumble_gain: float = 1e-4
    calm_rate: float = _DEGREE
    calm_time: float = 60.0
    acquire_sigma: float = 5 * _DEGREE
    lost_sigma: float = 15 * _DEGREE
    max_age: float = 30.0
    angle_gain: float = 0.05
    max_rate: float = 1.5 * _DEGREE
    rate_gain: float = 0.4
    integral_gain: float = 2e-4
    integral_within: float = 5 * _DEGREE
    unload_gain: float = 2e-3
    coil_angle_gain: float = 6e-4
    coil_max_rate: float = 9e-4
    coil_rate_gain: float = 5.5e-3

    def __post_init__(self) -> None:
        for name in vars(self):
            within(self, name, 0, 1e6)
        positive(self, "calm_rate", "max_age", "max_rate", "coil_max_rate")
        within(self, "acquire_sigma", 1e-9, self.lost_sigma)


STATE = record(
    sent=SET_MODE.layout,
    **dict.fromkeys(("ran_ns", "calm_ns", "variance_ns", "gyro_ns"), "i8"),
    variance=REAL,
    integral=(REAL, 3),
    rate=(REAL, 3),
    observer=OBSERVER,
    **dict.fromkeys(("mode", "held", "has_gyro"), "u1"),
)
TELEMETRY = (
    p.Field("mode", "u1", codes=Mode),
    p.Field("error", "f4", 3, unit="rad", doc="the estimated turn from the target to the body, while it points"),
)


def _boot(options: Options, vehicle: p.Vehicle) -> dict[str, Any]:
    if vehicle.spacecraft is None:
        raise LoadError("it needs spacecraft.inertia")
    if options.rate_gain * vehicle.flight.period > 1:
        raise LoadError(f"rate_gain must be at most 1 / flight.period, {1 / vehicle.flight.period:g}")
    settings = vars(options) | actuator_settings(vehicle.sensors.values())
    settings |= {"inertia": vehicle.spacecraft.matrix, "mean_moment": float(np.trace(vehicle.spacecraft.matrix)) / 3}
    return {"settings": settings | {"coil_shares": np.linalg.pinv(settings["coil_axes"].T)}}


@p.kernel
def _find_rate(bus: Record, state: Record) -> bool:
    """From the estimator; or else from the gyro, bias and all."""
    for index in range(p.fresh_count(bus)):
        reading = p.fresh_reading(bus, index)
        if reading.kind == GYRO:
            store(state.rate, reading.value)
            state.gyro_ns, state.has_gyro = bus.time_ns, 1
    solution = bus.solution
    if solution.valid and abs(p.seconds(bus.time_ns - solution.time_ns)) < _STALE and all_finite(solution.rate):
        store(state.rate, solution.rate)
        return True
    return bool(state.has_gyro and p.seconds(bus.time_ns - state.gyro_ns) < _STALE)


@p.kernel
def _set_coils(bus: Record, settings: Record, dipole: Vector) -> Vector:
    """Returns the torque that they will give over the next frame."""
    coils = bus.coils
    fresh = p.seconds(bus.time_ns - coils.field_ns) < _STALE
    for i in range(p.shape(coils.command)[0]):
        coils.command[i] = dot(settings.coil_shares[i], dipole) if fresh else 0.0
    scale_into(coils.command, settings.max_dipole)
    return scale(cross(along_axes(settings.coil_axes, coils.command), coils.field), 0.0 if coils.resting else 1.0)


@p.kernel
def _set_wheels(bus: Record, settings: Record, torque: Vector) -> None:
    """So that the body feels `torque`. No wheel is driven further into saturation.

    Momenta that cancel each other are out of the coils' reach, so the motors bleed them, which the body does not feel.
    """
    wheels, wanted = bus.wheels, scale(torque, -1.0)
    for i in range(p.shape(wheels.command)[0]):
        if wheels.working[i]:
            wanted = add(wanted, scale(settings.wheel_axes[i], settings.unload_gain * wheels.momentum[i]))
    share(settings.wheel_axes, wheels.working, wanted, wheels.command)
    for i in range(p.shape(wheels.command)[0]):
        if wheels.working[i]:
            wheels.command[i] += wheels.probe[i] - settings.unload_gain * wheels.momentum[i]
    scale_into(wheels.command, settings.max_torque)
    for i in range(p.shape(wheels.command)[0]):
        momentum = wheels.momentum[i]
        full = abs(momentum) > SATURATED * settings.max_momentum and wheels.command[i] * momentum > 0.0
        wheels.command[i] = 0.0 if full or not wheels.working[i] else wheels.command[i] + settings.friction * momentum


@p.controller(
    state=STATE, settings=Options, telemetry=TELEMETRY, boot=_boot, packets=(SET_MODE,), needs=("guidance", "orbit")
)
def step(bus: Record, state: Record, settings: Record) -> int:
    if bus.starting:
        state.mode, state.held, state.calm_ns, state.ran_ns = Mode.DETUMBLE.value, 0, bus.time_ns, bus.time_ns
    wheels, coils, dt = bus.wheels, bus.coils, min(max(p.seconds(bus.time_ns - state.ran_ns), 0.0), _STALE)
    state.ran_ns = bus.time_ns
    has_rate, fullest = _find_rate(bus, state), 0.0
    for i in range(p.shape(wheels.momentum)[0]):
        if wheels.working[i]:
            fullest = max(fullest, abs(wheels.momentum[i]) / settings.max_momentum)
    # With no rate, the field's turning shows most of it.
    speed = norm(state.rate) if has_rate else norm(coils.field_rate) / max(norm(coils.field), 1e-30)
    choose_mode(bus, state, settings, speed, fullest)

    by_wheels = share(settings.wheel_axes, wheels.working, _ZERO, wheels.command)
    if by_wheels or state.mode != Mode.POINT.value or not all_finite(state.observer.momentum):
        state.observer.started = 0
    if not all_finite(state.integral):
        fill(state.integral, 0.0)
    stored = along_axes(settings.wheel_axes, wheels.momentum)
    unloading = dipole_for(scale(stored, -settings.unload_gain if by_wheels else 0.0), coils.field)
    fill(state.out.error, 0.0)
    if state.mode == Mode.POINT.value:
        q = attitude_at(bus.solution, bus.time_ns)
        error = rotation_between(bus.target.q, q)
        store(state.out.error, error)
        if by_wheels:
            if norm(error) < settings.integral_within:
                store(state.integral, add(state.integral, scale(error, dt)))
            wanted = wanted_rate(error, bus.target.rate, settings.angle_gain, settings.max_rate)
            torque = feedback(settings, state.rate, wanted, state.integral, stored)
            _set_wheels(bus, settings, subtract(torque, _set_coils(bus, settings, unloading)))
        else:
            _set_coils(bus, settings, coil_dipole(bus, state.observer, settings, q, vector(state.rate), error, dt))
    else:
        # Wheels hold a calm body still, while the coils unload them; and detumble it if there are no coils.
        holding = by_wheels and has_rate and (state.mode != Mode.DETUMBLE.value or not settings.has_coils)
        dipole = b_dot(coils.field, coils.field_rate, settings.detumble_gain)
        coil_torque = _set_coils(bus, settings, add(dipole, unloading) if holding else dipole)
        if holding:
            _set_wheels(bus, settings, subtract(feedback(settings, state.rate, _ZERO, _ZERO, stored), coil_torque))
    state.out.mode = state.mode
    p.publish(bus, state.out, bus.time_ns)
    return p.OK
