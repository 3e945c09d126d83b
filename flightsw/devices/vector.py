"""A magnetometer, a Sun sensor, or anything else that reads a vector which is known in inertial axes."""

from dataclasses import dataclass
from typing import ClassVar, Final

from flightsw.devices.sensor import MountedSensor, Triple, device_packet
from flightsw.jit import kernel
from flightsw.kernels.linalg import scale_to_unit, store, sum_of_squares
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record

VECTOR: Final = 2
_BARE = "A vector in the sensor's axes. The flight computer supplies the reference."
_PAIRED = "A vector in the sensor's axes, and the same vector in inertial axes."
_VALUE, _REFERENCE = Field("value", count=3), Field("reference", count=3)


@dataclass(frozen=True, kw_only=True)
class VectorSensor(MountedSensor):
    """With `direction`, readings and references are scaled to unit length and `noise` is in rad.

    `reference` is a fixed inertial vector, or the name of the task that computes it on board.
    """

    code = VECTOR
    packet = device_packet("vector", _BARE, _VALUE, apid=0x011)
    paired_packet = device_packet("vector_pair", _PAIRED, _VALUE, _REFERENCE, apid=0x012)
    units: ClassVar = {"nT": 1.0, "uT": 1e3, "mT": 1e6, "T": 1e9, "gauss": 1e5, "mG": 1e2, "m/s^2": 1.0, "g": 9.80665}
    direction: bool = False
    reference: Triple | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.reference, tuple) and not any(self.reference):
            raise ValueError("reference must not be the zero vector")

    @property
    def supplier(self) -> str | None:
        return self.reference if isinstance(self.reference, str) else None

    @property
    def needs_reference(self) -> bool:
        return self.reference is None

    @property
    def unit_length(self) -> bool:
        return self.direction

    @property
    def innovation_unit(self) -> str:
        return "rad" if self.direction else "nT" if self.reference == "field" else "sensor's unit"

    def describe(self, entry: Record) -> None:
        super().describe(entry)
        entry.direction = self.direction
        if isinstance(self.reference, tuple):
            entry.reference, entry.fixed_reference = self.reference, 1

    @staticmethod
    @kernel
    def check(entry: Record, reading: Record) -> Reason:
        if entry.fixed_reference and not reading.referenced:
            store(reading.reference, entry.reference)
            reading.referenced = 1
        if sum_of_squares(reading.value) == 0.0 or (reading.referenced and sum_of_squares(reading.reference) == 0.0):
            return Reason.OUT_OF_RANGE
        if entry.direction:
            scale_to_unit(reading.value)
            if reading.referenced:
                scale_to_unit(reading.reference)
        return Reason.NONE
