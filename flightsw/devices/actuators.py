"""Reaction wheels and magnetic coils. Each takes a command for every one of its axes, and reports on every one."""

from dataclasses import dataclass
from typing import Any, ClassVar, Final

import numpy as np

from flightsw.checks import within
from flightsw.devices.sensor import Sensor, Triple, device_packet
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Array

WHEELS: Final = 9
COILS: Final = 10
_MOST_AXES = 32


@dataclass(frozen=True, kw_only=True)
class AxialActuator(Sensor):
    """`axes` are in body axes, and of any length."""

    services = ("actuator-monitor", "actuator-drive")
    axes: tuple[Triple, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.axes) <= _MOST_AXES:
            raise ValueError(f"axes must list from 1 to {_MOST_AXES} vectors, not {len(self.axes)}")
        if not all(1e-6 < max(map(abs, axis)) < 1e6 for axis in self.axes):
            raise ValueError("axes must be directions, and none the zero vector")

    @property
    def unit_axes(self) -> Array:
        return np.asarray(self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True))

    def _packet(self, name: str, doc: str, field: str, unit: str) -> Packet:
        return device_packet(name.format(len(self.axes)), doc, Field(field, count=len(self.axes), unit=unit))


@dataclass(frozen=True, kw_only=True)
class Wheels(AxialActuator):
    """The limits are each wheel's, in N m and N m s. `friction` is the share of its momentum that a wheel loses in a
    second, and `noise` is one sigma of a reported momentum.
    """

    code = WHEELS
    units: ClassVar = {"N m s": 1.0, "mN m s": 1e-3}
    max_torque: float
    max_momentum: float
    friction: float = 0.0
    noise: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "max_torque", 1e-12, 1e6)
        within(self, "max_momentum", 1e-12, 1e6)
        within(self, "friction", 0, 1)
        within(self, "noise", 0, self.max_momentum)

    @property
    def packet(self) -> Packet:
        return self._packet("wheels_{}", "Each wheel's momentum along its axis.", "momentum", "N m s")

    @property
    def command_packet(self) -> Packet:
        doc = "The motor's torque on each wheel, until the next command. The body feels the opposite."
        return self._packet("wheels_{}_command", doc, "command", "N m")


@dataclass(frozen=True, kw_only=True)
class Coils(AxialActuator):
    """`max_dipole` is each coil's, in A m^2."""

    code = COILS
    units: ClassVar = {"A m^2": 1.0, "mA m^2": 1e-3}
    max_dipole: float

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "max_dipole", 1e-12, 1e6)

    @property
    def packet(self) -> Packet:
        return self._packet("coils_{}", "Each coil's dipole at the end of the frame.", "dipole", "A m^2")

    @property
    def command_packet(self) -> Packet:
        return self._packet("coils_{}_command", "Each coil's dipole, until the next command.", "command", "A m^2")


def actuator_settings(devices: Any) -> dict[str, Any]:
    """What flight tasks need of the wheels and coils among these devices. One that is absent has one zero axis."""
    wheels, coils = (next((d for d in devices if isinstance(d, kind)), None) for kind in (Wheels, Coils))
    return {
        "has_wheels": wheels is not None,
        "wheel_axes": wheels.unit_axes if wheels else np.zeros((1, 3)),
        **{name: float(getattr(wheels, name, 0)) for name in ("max_torque", "max_momentum", "friction", "noise")},
        "has_coils": coils is not None,
        "coil_axes": coils.unit_axes if coils else np.zeros((1, 3)),
        "max_dipole": float(getattr(coils, "max_dipole", 0)),
    }
