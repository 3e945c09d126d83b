"""A run in which the flight computer's commands move the world, so that frames go one at a time."""

import struct
from collections import deque
from collections.abc import Callable

from flightsw.bus import uplink_bytes
from flightsw.protocol.definition import APID_MASK, PRIMARY_BYTES, SEQUENCE_MASK, UNSEGMENTED, Packet
from flightsw.protocol.packets import ACTUATOR, SCALAR, TICK
from ground.packets import body_struct, identity_word, with_crc
from ground.readings import Plant, frame_batches
from ground.scenario import Scenario
from hil.link.interface import Link
from hil.session import Session

_PRIMARY = struct.Struct(">HHH")
_ACTUATOR = body_struct(ACTUATOR)


def _encoder(packet: Packet) -> Callable[..., bytes]:
    """`encode(time_ns, *fields)`. NumPy's overhead on one packet would cost more than the round trip."""
    body, identity, length = body_struct(packet).pack, identity_word(packet), packet.size - PRIMARY_BYTES - 1
    count = -1

    def encode(*values: float) -> bytes:
        nonlocal count
        count = (count + 1) & SEQUENCE_MASK
        return with_crc(_PRIMARY.pack(identity, UNSEGMENTED | count, length) + body(*values))

    return encode


def _actuate(plant: Plant, reply: bytes) -> None:
    at = 0
    while at < len(reply):
        identity, _, length = _PRIMARY.unpack_from(reply, at)
        if identity & APID_MASK == ACTUATOR.apid:
            plant.actuate(*_ACTUATOR.unpack_from(reply, at + PRIMARY_BYTES)[1:])
        at += length + PRIMARY_BYTES + 1


def _add_due(packets: list[bytes], commands: deque[tuple[int, bytes]], time_ns: int, quota: int) -> None:
    """Move commands into the frame. Those for which it has no room wait for the next."""
    room = uplink_bytes(quota) - TICK.size - sum(map(len, packets))
    while commands and commands[0][0] <= time_ns and len(packets) < quota and len(commands[0][1]) <= room:
        packets.append(commands.popleft()[1])
        room -= len(packets[-1])


def fly_closed_loop(scenario: Scenario, plant: Plant, link: Link, session: Session) -> None:
    period_ns = scenario.flight.period_ns
    scalar, tick = _encoder(SCALAR), _encoder(TICK)
    commands: deque[tuple[int, bytes]] = deque()
    for frames in frame_batches(0, plant.frame_count - 1, scenario.link.batch):
        commands += session.sealed_uplinks(frames)
        numbers: list[int] = frames.tolist()
        traffic: list[bytes] = []
        try:
            for number in numbers:
                time_ns = number * period_ns
                packets = [scalar(time_ns, sensor, value) for sensor, value in plant.sense(number)]
                if commands and commands[0][0] <= time_ns:
                    _add_due(packets, commands, time_ns, scenario.flight.readings_per_frame)
                packets.append(tick(time_ns, number, len(packets), number == numbers[-1]))
                consumed, reply = link.exchange(number, b"".join(packets))
                traffic += consumed, reply
                _actuate(plant, reply)
        finally:
            if traffic:
                segment = plant.take_segment()
                session.deliver(b"".join(traffic), segment.channels, segment.truth)
