"""A three-axis rate gyro."""

import math
from dataclasses import dataclass, field
from typing import Final, Literal

from flightsw.checks import not_negative, positive, within
from flightsw.devices.sensor import ARCSEC, DEGREE, CalibratedSensor, device_packet
from flightsw.jit import kernel
from flightsw.kernels.quaternion import rotate
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record

GYRO: Final = 1
_RATE = Field("rate", count=3, unit="rad/s")
_PER_SECOND = {
    "rad": 1.0,
    "deg": DEGREE,
    "mrad": 1e-3,
    "urad": 1e-6,
    "mdeg": DEGREE / 1e3,
    "arcsec": ARCSEC,
    "rev": math.tau,
}
_UNITS = {f"{angle}/s": size for angle, size in _PER_SECOND.items()}
_UNITS |= {"deg/min": DEGREE / 60, "deg/h": ARCSEC, "rad/h": 1 / 3600, "arcmin/s": DEGREE / 60, "rpm": math.tau / 60}


@dataclass(frozen=True, kw_only=True)
class Gyro(CalibratedSensor):
    """`noise` is the angle random walk in rad/sqrt(s), and `bias_walk` is in rad/s/sqrt(s).

    A reading is the `mean` rate since the one before, or the rate at that `instant`.
    """

    code = GYRO
    packet = device_packet("gyro", "Mean rate since the gyro's previous reading, in its own axes.", _RATE, apid=0x010)
    units = _UNITS
    averages = True
    innovation_unit = "rad"
    bias_walk: float = 0.0
    bias_sigma: float = 1e-4
    range: float | None = None
    """The largest rate that it reads on any axis, in rad/s."""
    # Out of the sensors' digest, because the task that it brings is in the tasks'.
    sampling: Literal["mean", "instant"] = field(default="mean", repr=False)
    scale_sigma: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        not_negative(self, "bias_walk")
        positive(self, "bias_sigma", "range")
        within(self, "scale_sigma", 0, 0.2)

    @property
    def services(self) -> tuple[str, ...]:
        return super().services + ("gyro-sampling",) * (self.sampling == "instant")

    @staticmethod
    @kernel
    def check(entry: Record, reading: Record) -> Reason:
        reading.value[0], reading.value[1], reading.value[2] = rotate(entry.mount, reading.value)
        return Reason.NONE
