"""A star tracker, or anything else that gives a quaternion."""

import math
from dataclasses import dataclass
from typing import Final

from flightsw.devices.sensor import MountedSensor, device_packet
from flightsw.jit import kernel
from flightsw.kernels.linalg import scale_to_unit, sum_of_squares
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record

ATTITUDE: Final = 3
QUATERNION_TOLERANCE: Final = 0.05


@dataclass(frozen=True, kw_only=True)
class AttitudeSensor(MountedSensor):
    """`noise` is in rad about its own axes."""

    code = ATTITUDE
    packet = device_packet("attitude", "An attitude, sensor to inertial.", Field("q", count=4), apid=0x013)
    gives_attitude = True
    innovation_unit = "rad"

    @staticmethod
    @kernel
    def check(entry: Record, reading: Record) -> Reason:
        if abs(math.sqrt(sum_of_squares(reading.value)) - 1.0) > QUATERNION_TOLERANCE:
            return Reason.OUT_OF_RANGE
        scale_to_unit(reading.value)
        return Reason.NONE
