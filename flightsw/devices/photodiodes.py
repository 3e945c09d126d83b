"""Coarse Sun sensors: flat cells, each of which reads the cosine of the Sun's angle from its normal."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.checks import positive, within
from flightsw.devices.sensor import Sensor, Triple, device_packet
from flightsw.jit import kernel
from flightsw.kernels.linalg import scale_to_unit, store, sum_of_squares
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Array, Record, filled

PHOTODIODES: Final = 8
MAX_PHOTODIODES: Final = 32
# Full Sun is 1. Far more than that is a reading in counts or volts.
_BRIGHTEST = 3.0
# The error of a direction found with no allowance for the Earth's light, in rad for an albedo of 1.
_ALBEDO_ERROR = 0.4


@dataclass(frozen=True, kw_only=True)
class Photodiodes(Sensor):
    """`normals` are in body axes. Readings and `noise` are shares of full Sun.

    The share of sunlight that the Earth reflects wanders about `albedo` by `albedo_sigma`, over `albedo_time` seconds.
    With `albedo_sphere`, that light is a matt sphere's; without, the ground in view is taken as evenly lit.
    """

    code = PHOTODIODES
    innovation_unit = "of full Sun"
    normals: tuple[Triple, ...]
    noise: float
    albedo: float = 0.0
    albedo_sigma: float = 0.0
    albedo_time: float = 300.0
    albedo_sphere: bool = True
    reference: Triple | str = "sun"

    def __post_init__(self) -> None:
        positive(self, "noise", "albedo_time")
        within(self, "noise", 0, 0.2)
        within(self, "albedo", 0, 1)
        within(self, "albedo_sigma", 0, 1)
        if not 2 <= len(self.normals) <= MAX_PHOTODIODES:
            raise ValueError(f"normals must list from 2 to {MAX_PHOTODIODES} vectors, not {len(self.normals)}")
        if not all(1e-6 < max(map(abs, normal)) < 1e6 for normal in self.normals):
            raise ValueError("normals must be directions, and none the zero vector")
        if isinstance(self.reference, tuple) and not any(self.reference):
            raise ValueError("reference must not be the zero vector")

    @property
    def _light(self) -> Field:
        return Field("light", count=len(self.normals), doc="a share of full Sun")

    @property
    def packet(self) -> Packet:
        return device_packet(f"photodiodes_{len(self.normals)}", "What each photodiode reads.", self._light)

    @property
    def paired_packet(self) -> Packet:
        doc = "What each photodiode reads, and the Sun's direction in inertial axes."
        return device_packet(f"photodiodes_{len(self.normals)}_pair", doc, self._light, Field("reference", count=3))

    @property
    def supplier(self) -> str | None:
        return self.reference if isinstance(self.reference, str) else None

    @property
    def unit_normals(self) -> Array:
        return np.asarray(self.normals / np.linalg.norm(self.normals, axis=1, keepdims=True))

    @property
    def sees_earth(self) -> bool:
        return bool(self.albedo or self.albedo_sigma)

    @property
    def direction_sigma(self) -> float:
        """Of the Sun's direction, when that is formed from one reading."""
        return float(np.hypot(2 * self.noise, _ALBEDO_ERROR * (self.albedo + self.albedo_sigma)))

    def describe(self, entry: Record) -> None:
        """As the vector sensor that `observes_attitude` makes of it."""
        entry.mount, entry.variance, entry.direction = (0.0, 0.0, 0.0, 1.0), self.direction_sigma**2, 1
        if isinstance(self.reference, tuple):
            entry.reference, entry.fixed_reference = self.reference, 1

    @staticmethod
    @kernel
    def check(entry: Record, reading: Record) -> Reason:
        if entry.fixed_reference and not reading.referenced:
            store(reading.reference, entry.reference)
            reading.referenced = 1
        for light in reading.value:
            if abs(light) > _BRIGHTEST:
                return Reason.OUT_OF_RANGE
        if reading.referenced:
            if sum_of_squares(reading.reference) == 0.0:
                return Reason.OUT_OF_RANGE
            scale_to_unit(reading.reference)
        return Reason.NONE


def photodiode_sections(sensors: Iterable[Sensor]) -> dict[str, Array]:
    """`bus.photodiodes`, if there are any: all their normals, and for each sensor the `first` and their `count`."""
    normals = [sensor.unit_normals if isinstance(sensor, Photodiodes) else np.zeros((0, 3)) for sensor in sensors]
    counts = np.array([len(rows) for rows in normals], "i2")
    if not counts.any():
        return {}
    return {"photodiodes": filled(normals=np.vstack(normals), first=counts.cumsum(dtype="i2") - counts, count=counts)}
