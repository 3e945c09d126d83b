"""Where each device of a load meets the link."""

import dataclasses
from collections.abc import Mapping
from typing import Final, NamedTuple

from flightsw.checks import LoadError
from flightsw.devices import AttitudeSensor, Gyro, Sensor, VectorSensor
from flightsw.devices.sensor import UNASSIGNED
from flightsw.devices.single_axis import COMMAND, SCALAR
from flightsw.devices.star_mapper import SIGHTING
from flightsw.protocol.definition import Packet

READING_APIDS: Final = range(0x010, 0x020)
_COMMAND_APIDS = range(0x108, 0x110)
# Every load knows these, whatever its devices.
STANDARD_PACKETS: Final = (
    Gyro.packet, VectorSensor.packet, VectorSensor.paired_packet, AttitudeSensor.packet, SIGHTING, SCALAR, COMMAND
)  # fmt: skip


class Port(NamedTuple):
    position: int
    reading: Packet | None
    paired: Packet | None
    command: Packet | None


def ports_of(sensors: Mapping[str, Sensor]) -> dict[str, Port]:
    """A packet without an APID takes the first that is free. Devices with equal packets share one."""
    assigned = {packet: packet for packet in STANDARD_PACKETS}

    def placed(packet: Packet | None, apids: range) -> Packet | None:
        if packet and packet not in assigned:
            free = set(apids) - {other.apid for other in assigned.values()}
            if not free:
                raise LoadError(f"no APID is left for the {packet.name} packet: the devices have too many shapes")
            assigned[packet] = dataclasses.replace(packet, apid=min(free)) if packet.apid == UNASSIGNED else packet
        return packet and assigned[packet]

    return {
        name: Port(
            position,
            placed(sensor.packet, READING_APIDS),
            placed(sensor.paired_packet, READING_APIDS),
            placed(sensor.command_packet, _COMMAND_APIDS),
        )
        for position, (name, sensor) in enumerate(sensors.items())
    }
