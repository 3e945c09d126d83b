"""How a packet is described. Codecs, the XTCE file and the C header all derive from this."""

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from flightsw.records import Layout, record

PRIMARY_BYTES: Final = 6
HEADER_BYTES: Final = 14
CRC_BYTES: Final = 2
OVERHEAD_BYTES: Final = HEADER_BYTES + CRC_BYTES

APID_MASK: Final = 0x07FF
SECONDARY_HEADER_FLAG: Final = 0x0800
TELECOMMAND_FLAG: Final = 0x1000
UNSEGMENTED: Final = 0xC000
SEQUENCE_MASK: Final = 0x3FFF
IDLE_APID: Final = 0x07FF

# APIDs below this go up, the others come down.
FIRST_DOWNLINK_APID: Final = 0x100
APIDS_PER_DIRECTION: Final = 64

FIELD_TYPES: Final = ("u1", "u2", "u4", "i2", "i4", "i8", "f4", "f8")


@dataclass(frozen=True)
class Field:
    """A number in a packet, or `count` of them. `text` marks NUL-padded UTF-8 bytes."""

    name: str
    type: str = "f8"
    count: int = 1
    unit: str = ""
    doc: str = ""
    codes: enum.EnumMeta | None = None
    text: bool = False

    def __post_init__(self) -> None:
        if self.type not in FIELD_TYPES:
            raise ValueError(f"field {self.name!r} has type {self.type!r}; use one of {', '.join(FIELD_TYPES)}")
        if not self.name.isidentifier() or self.count < 1:
            raise ValueError(f"field {self.name!r} needs an identifier for a name, and a count of at least 1")

    @property
    def columns(self) -> tuple[str, ...]:
        """A name for each element: `t`, `qx`, `bias_x`, `covariance_0`."""
        if self.count == 1:
            return (self.name,)
        if self.count == 4 and (self.name == "q" or self.name.endswith("_q")):
            return tuple(self.name + axis for axis in "xyzw")
        return tuple(f"{self.name}_{i}" for i in ("xyz" if self.count == 3 else range(self.count)))


def covariance_field(states: int) -> Field:
    return Field("covariance", count=states * (states + 1) // 2, doc="lower triangle, row by row")


def layout_of(fields: tuple[Field, ...]) -> Layout:
    """The record in which flight code holds these fields."""
    return record(**{f.name: (f.type, f.count) if f.count > 1 else f.type for f in fields})


@dataclass(frozen=True)
class Packet:
    """A CCSDS space packet of fixed size. One that `closes` ends a message on the link."""

    name: str
    apid: int
    doc: str
    fields: tuple[Field, ...]
    closes: bool = False

    @property
    def uplink(self) -> bool:
        return self.apid < FIRST_DOWNLINK_APID

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.fields)

    @cached_property
    def wire(self) -> Layout:
        """The whole packet as it travels: big-endian, unpadded, with headers and CRC."""
        header = [("_identity", ">u2"), ("_sequence", ">u2"), ("_length", ">u2"), ("time_ns", ">i8")]
        body = [(f.name, ">" + f.type, (f.count,) if f.count > 1 else ()) for f in self.fields]
        return np.dtype([*header, *body, ("_crc", ">u2")])

    @property
    def size(self) -> int:
        return self.wire.itemsize
