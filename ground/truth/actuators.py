"""Wheels and coils as they really behave, one drive for each axis of each."""

import math
import zlib
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Coils, VectorSensor, Wheels
from flightsw.jit import entry
from flightsw.kernels.linalg import fill, store
from flightsw.kernels.vector import add, scale
from flightsw.records import Array, Record, record
from ground.data.errors import InputError
from ground.scenario import Scenario
from ground.scenario.worlds.rigid import ActuatorTruth

DRIVE: Final = record(
    position="i8",
    index="i8",
    wheel="u1",
    axis=("f8", 3),
    limit="f8",
    max_momentum="f8",
    **dict.fromkeys(("lag_left", "lag_mean", "momentum_left", "torque_time"), "f8"),
)
"""Over a frame, `lag_left` of a step in the command is left, and `lag_mean` of it on average. A wheel keeps
`momentum_left` of its momentum, and gains its torque times `torque_time`."""
DRIVE_STATE: Final = record(output="f8", momentum="f8")
ALIVE: Final = 0
ERROR: Final = 1


def _decay(exponent: float) -> tuple[float, float]:
    """What is left of an exponential at the end, and its mean on the way."""
    return math.exp(-exponent), -math.expm1(-exponent) / exponent if exponent else 1.0


@entry
def drive(drives: Array, states: Array, luck: Array, commands: Array, effect: Record) -> bool:
    """Over one frame. Leaves in `effect` the wheels' momentum before and after, and the coils' mean and last dipole."""
    store(effect.wheels_before, effect.wheels)
    fill(effect.wheels, 0.0)
    fill(effect.dipole, 0.0)
    fill(effect.last_dipole, 0.0)
    for k in range(len(drives)):
        unit, state = drives[k], states[k]
        command = commands[unit.position, unit.index]
        if not math.isfinite(command):
            return False
        command = min(max(command, -unit.limit), unit.limit) * luck[k, ALIVE]
        mean = command + (state.output - command) * unit.lag_mean
        state.output = command + (state.output - command) * unit.lag_left
        if unit.wheel:
            momentum = state.momentum * unit.momentum_left + mean * unit.torque_time
            state.momentum = min(max(momentum, -unit.max_momentum), unit.max_momentum)
            store(effect.wheels, add(effect.wheels, scale(unit.axis, state.momentum)))
        else:
            store(effect.dipole, add(effect.dipole, scale(unit.axis, mean)))
            store(effect.last_dipole, add(effect.last_dipole, scale(unit.axis, state.output)))
    return True


class Actuators:
    """`stray` takes the coils' dipole to what each sensor reads of it."""

    def __init__(self, scenario: Scenario, truths: dict[str, ActuatorTruth]) -> None:
        self._scenario, dt = scenario, scenario.flight.period_ns / NANOSECONDS
        devices = {name: device for name, device in scenario.sensors.items() if isinstance(device, Wheels | Coils)}
        self._units = [(name, index) for name, device in devices.items() for index in range(len(device.axes))]
        self.drives, self.states = np.zeros(len(self._units), DRIVE), np.zeros(len(self._units), DRIVE_STATE)
        self.stray, self._noise = np.zeros((len(scenario.sensors), 3, 3)), np.zeros(len(self._units))
        self._random = np.random.default_rng([scenario.seed, zlib.crc32(b"actuators")])
        for k, (name, index) in enumerate(self._units):
            device, truth, unit = devices[name], truths.get(name, ActuatorTruth()), self.drives[k]
            unit.position, unit.index, unit.axis = list(scenario.sensors).index(name), index, device.unit_axes[index]
            unit.lag_left, unit.lag_mean = _decay(dt / truth.lag) if truth.lag else (0.0, 0.0)
            if isinstance(device, Wheels):
                momenta = truth.momentum or (0.0,) * len(device.axes)
                if len(momenta) != len(device.axes) or max(map(abs, momenta)) > device.max_momentum:
                    raise InputError(f"truth.actuators.{name}.momentum needs one for each wheel, within max_momentum")
                unit.wheel, unit.limit, unit.max_momentum = True, device.max_torque, device.max_momentum
                unit.momentum_left, mean = _decay(dt * (device.friction if truth.friction is None else truth.friction))
                unit.torque_time, self.states[k].momentum, self._noise[k] = mean * dt, momenta[index], device.noise
            else:
                unit.limit = device.max_dipole
                self._set_stray(truth.stray_field)

    def _set_stray(self, size: float) -> None:
        slots = self._scenario.load.slots
        for position, sensor in enumerate(self._scenario.sensors.values()):
            reads_field = sensor.supplier and slots[sensor.supplier].type == "field"
            if isinstance(sensor, VectorSensor) and reads_field and not sensor.direction:
                self.stray[position] = size * sensor.to_body.T

    @property
    def momentum(self) -> Array:
        """Of all the wheels, in body axes."""
        return np.asarray(self.states["momentum"] @ self.drives["axis"])

    def luck(self, frames: Array) -> Array:
        """For each frame and drive: whether it is ALIVE, and the ERROR of its report."""
        luck = np.ones((len(frames), len(self.drives), 2))
        luck[..., ERROR] = self._noise * self._random.standard_normal(luck.shape[:2]) if self._noise.any() else 0.0
        for fault in self._scenario.faults:
            dead = [name == fault.actuator and fault.index in (None, index) for name, index in self._units]
            luck[..., ALIVE][np.outer(fault.covers((frames - 1) * self._scenario.flight.period_ns), dead) > 0] = 0.0
        return luck
