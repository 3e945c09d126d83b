"""A magnetometer, a Sun sensor, or anything else that reads a vector which is known in inertial axes."""

from dataclasses import dataclass, field
from typing import ClassVar, Final

import numpy as np

from flightsw.checks import within
from flightsw.devices.sensor import CalibratedSensor, Triple, device_packet
from flightsw.jit import kernel
from flightsw.kernels.linalg import scale_to_unit, store, sum_of_squares
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field
from flightsw.records import Record

VECTOR: Final = 2
MATRIX_TERMS: Final = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}
"""The six numbers of a symmetric matrix, by the names that they have in outputs."""
SCALED_BY_CALIBRATION: Final = 2
SCALED_BY_STEADY_FIELD: Final = 3
"""As `entry.direction`: that task needs the reading at its full length, and scales it afterwards."""
_BARE = "A vector in the sensor's axes. The flight computer supplies the reference."
_PAIRED = "A vector in the sensor's axes, and the same vector in inertial axes."
_VALUE, _REFERENCE = Field("value", count=3), Field("reference", count=3)


@dataclass(frozen=True, kw_only=True)
class VectorSensor(CalibratedSensor):
    """With `direction`, readings and references are scaled to unit length and `noise` is in rad.

    `reference` is a fixed inertial vector, or the name of the task that computes it on board.
    `matrix_sigma` is one number, or one for the diagonal and one for the rest.
    """

    code = VECTOR
    packet = device_packet("vector", _BARE, _VALUE, apid=0x011)
    paired_packet = device_packet("vector_pair", _PAIRED, _VALUE, _REFERENCE, apid=0x012)
    units: ClassVar = {"nT": 1.0, "uT": 1e3, "mT": 1e6, "T": 1e9, "gauss": 1e5, "mG": 1e2, "m/s^2": 1.0, "g": 9.80665}
    direction: bool = False
    reference: Triple | str | None = None
    bias_sigma: float = 0.0
    matrix_sigma: float | tuple[float, float] = 0.0
    # Out of the sensors' digest, because the task that it brings is in the tasks'.
    steady: bool = field(default=False, repr=False)
    """On the ground: a reading whose length or dip is not the usual one is set aside."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.reference, tuple) and not any(self.reference):
            raise ValueError("reference must not be the zero vector")
        within(self, "bias_sigma", 0, 1e12)
        if not all(0 <= sigma <= 0.3 for sigma in np.ravel(self.matrix_sigma)):
            raise ValueError(f"matrix_sigma must be from 0 to 0.3, not {self.matrix_sigma}")
        if self.direction and self.bias_sigma and max(self.bias_sigma, *abs(self.known_bias)) >= 1:
            raise ValueError(
                "with direction = true, bias_sigma is a share of a unit vector: "
                "to estimate a bias in the sensor's own unit, set direction = false"
            )

    @property
    def supplier(self) -> str | None:
        return self.reference if isinstance(self.reference, str) else None

    @property
    def services(self) -> tuple[str, ...]:
        return super().services + ("steady-field",) * self.steady

    @property
    def needs_reference(self) -> bool:
        return self.reference is None

    @property
    def unit_length(self) -> bool:
        return self.direction

    @property
    def innovation_unit(self) -> str:
        return "rad" if self.direction else "nT" if self.reference == "field" else "sensor's unit"

    @property
    def unknown_variances(self) -> tuple[float, float]:
        """Of what is not calibrated: the bias, and the matrix, which counts by the square of the vector's length."""
        return self.bias_sigma**2, float(np.max(self.matrix_sigma)) ** 2

    def describe(self, entry: Record) -> None:
        super().describe(entry)
        scaler = SCALED_BY_STEADY_FIELD if self.steady else SCALED_BY_CALIBRATION if self.calibrated else 1
        entry.direction = self.direction * scaler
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
            if entry.direction < SCALED_BY_CALIBRATION:
                scale_to_unit(reading.value)
            if reading.referenced:
                scale_to_unit(reading.reference)
        return Reason.NONE
