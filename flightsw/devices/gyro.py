"""A three-axis rate gyro."""

import math
from dataclasses import dataclass
from typing import Final

from flightsw.checks import not_negative, positive
from flightsw.devices.sensor import ARCSEC, DEGREE, MountedSensor, device_packet
from flightsw.jit import kernel
from flightsw.kernels.quaternion import rotate
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record

GYRO: Final = 1
_RATE = Field("rate", count=3, unit="rad/s")
_UNITS = {"rad/s": 1.0, "deg/s": DEGREE, "mrad/s": 1e-3, "deg/h": ARCSEC, "arcsec/s": ARCSEC, "rpm": math.tau / 60}


@dataclass(frozen=True, kw_only=True)
class Gyro(MountedSensor):
    """`noise` is the angle random walk in rad/sqrt(s), and `bias_walk` is in rad/s/sqrt(s)."""

    code = GYRO
    packet = device_packet("gyro", "Mean rate since the gyro's previous reading, in its own axes.", _RATE, apid=0x010)
    units = _UNITS
    averages = True
    innovation_unit = "rad"
    bias_walk: float = 0.0
    bias_sigma: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        not_negative(self, "bias_walk")
        positive(self, "bias_sigma")

    @staticmethod
    @kernel
    def check(entry: Record, reading: Record) -> Reason:
        reading.value[0], reading.value[1], reading.value[2] = rotate(entry.mount, reading.value)
        return Reason.NONE
