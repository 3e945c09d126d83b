"""Slits in a spinning body, which time the stars that cross them."""

import math
from dataclasses import dataclass, field
from typing import Any, Final, Literal

import numpy as np

from flightsw.checks import positive, within
from flightsw.devices.sensor import Sensor, Triple, device_packet
from flightsw.protocol.definition import Field
from flightsw.protocol.packets import NO_STAR
from flightsw.records import Array

STAR_MAPPER: Final = 4
MAX_SLITS: Final = 8
_VALUES = Field("slit", "u1"), Field("star", "i4", doc="its number, or -1 if not known")
SIGHTING = device_packet("sighting", "A star crossed a slit.", *_VALUES, apid=0x014)


@dataclass(frozen=True, kw_only=True)
class Direction:
    azimuth: float
    elevation: float

    @property
    def vector(self) -> Triple:
        level = math.cos(self.elevation)
        return level * math.cos(self.azimuth), level * math.sin(self.azimuth), math.sin(self.elevation)


@dataclass(frozen=True, kw_only=True)
class Star(Direction):
    magnitude: float = 1.0

    def __post_init__(self) -> None:
        within(self, "magnitude", -100, 100)


@dataclass(frozen=True, kw_only=True)
class StarMapper(Sensor):
    """`slits` are the normals of the slit planes, in the body. `noise` is in s, for magnitude 1.

    It sees half of `field_of_view` to each side of the body's x-y plane. Its sky is either the fixed
    list `stars`, or a catalogue from which the ground keeps the onboard table filled.
    """

    code = STAR_MAPPER
    packet = SIGHTING
    innovation_unit = "s"
    noise: float
    slits: tuple[Direction, ...]
    field_of_view: float = math.pi
    earth_blockage: bool = False
    stars: tuple[Star, ...] = ()
    catalogue: Literal["hipparcos"] | None = None
    # Out of the load's digest: only the ground reads it, and the path differs from host to host.
    catalogue_file: str | None = field(default=None, repr=False)
    magnitude_limit: float | None = None

    def __post_init__(self) -> None:
        positive(self, "noise", "field_of_view")
        if not 1 <= self.slit_count <= MAX_SLITS:
            raise ValueError(f"there must be from 1 to {MAX_SLITS} slits, not {self.slit_count}")
        within(self, "field_of_view", 0, math.pi)
        if self.catalogue and self.catalogue_file:
            raise ValueError("give catalogue or catalogue_file, not both")
        if self.catalogue and self.magnitude_limit is None:
            raise ValueError(f"the {self.catalogue} catalogue needs a magnitude_limit, such as 3.5")

    @property
    def catalogued(self) -> bool:
        """A catalogue takes the place of `stars`."""
        return bool(self.catalogue or self.catalogue_file)

    @property
    def slit_count(self) -> int:
        return len(self.slits)

    def columns(self, name: str) -> tuple[str, ...]:
        return "slit", "star"

    def packet_fields(self, values: Array) -> dict[str, Any]:
        # Clipped, so that a number too large for its field cannot wrap round to a valid one.
        slit = np.clip(np.nan_to_num(np.where(values[:, 0] < 0, np.nan, values[:, 0]), nan=255), 0, 255)
        return {"slit": slit, "star": np.clip(np.nan_to_num(values[:, 1], nan=NO_STAR), NO_STAR, 2**31 - 1)}
