"""A sensor that only a user's own task understands, such as a horizon sensor or a GNSS baseline."""

from dataclasses import dataclass
from typing import Final

from flightsw.checks import within
from flightsw.devices.sensor import Sensor, device_packet
from flightsw.protocol.definition import Field, Packet

CUSTOM: Final = 7
# With a reference, a packet of this many fits the smallest frame.
_MOST_VALUES = 128


@dataclass(frozen=True, kw_only=True)
class CustomSensor(Sensor):
    """A reading is `size` numbers, in any unit, and may come with an inertial vector."""

    code = CUSTOM
    size: int

    def __post_init__(self) -> None:
        within(self, "size", 1, _MOST_VALUES)

    @property
    def packet(self) -> Packet:
        return device_packet(f"custom_{self.size}", "A custom sensor's numbers.", Field("value", count=self.size))

    @property
    def paired_packet(self) -> Packet:
        doc = "A custom sensor's numbers, and a vector in inertial axes."
        return device_packet(f"custom_{self.size}_pair", doc, *self.values, Field("reference", count=3))
