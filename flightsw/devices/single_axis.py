"""The angle sensor and the actuator of a single axis, which share a packet."""

from dataclasses import dataclass
from typing import ClassVar, Final

from flightsw.checks import positive
from flightsw.devices.sensor import ARCSEC, DEGREE, Sensor, device_packet
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Record

ANGLE: Final = 5
ACTUATOR: Final = 6
_READS = "An angle in rad, or the rad/s^2 that an actuator applied since its previous reading."
SCALAR = device_packet("scalar", _READS, Field("value"), apid=0x015)
_POSITION = Field("sensor", "u1", doc="the actuator's position among the sensors")
COMMAND = Packet("actuator", 0x113, "A command to an actuator.", (_POSITION, Field("command", unit="rad/s^2")))


@dataclass(frozen=True, kw_only=True)
class _Scalar(Sensor):
    packet = SCALAR
    innovation_unit = "rad"

    def columns(self, name: str) -> tuple[str, ...]:
        return (name,)


@dataclass(frozen=True, kw_only=True)
class AngleSensor(_Scalar):
    code = ANGLE
    units: ClassVar = {"rad": 1.0, "deg": DEGREE, "arcsec": ARCSEC, "mrad": 1e-3, "urad": 1e-6, "arcmin": DEGREE / 60}
    noise: float

    def __post_init__(self) -> None:
        positive(self, "noise")

    def describe(self, entry: Record) -> None:
        entry.variance = self.noise**2


@dataclass(frozen=True, kw_only=True)
class Actuator(_Scalar):
    """Takes commands, and reports the command that it applied."""

    code = ACTUATOR
    command_packet = COMMAND
    units: ClassVar = {"rad/s^2": 1.0, "deg/s^2": DEGREE, "arcsec/s^2": ARCSEC}
