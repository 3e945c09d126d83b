"""Packets on the ground: one at a time, and whole streams as arrays."""

import binascii
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flightsw.devices import Sensor
from flightsw.devices.ports import Port
from flightsw.jit import entry
from flightsw.protocol.codec import packet_apid, packet_size
from flightsw.protocol.definition import (
    CRC_BYTES,
    PRIMARY_BYTES,
    SECONDARY_HEADER_FLAG,
    SEQUENCE_MASK,
    TELECOMMAND_FLAG,
    UNSEGMENTED,
    Packet,
)
from flightsw.protocol.packets import DONE, TICK
from flightsw.records import Array
from ground.data.readings import Channel

_CRC = struct.Struct(">H")


def identity_word(packet: Packet) -> int:
    return packet.apid | SECONDARY_HEADER_FLAG | (TELECOMMAND_FLAG if packet.uplink else 0)


def with_crc(unsealed: bytes) -> bytes:
    return unsealed + _CRC.pack(binascii.crc_hqx(unsealed, 0xFFFF))


def packet_rows(packet: Packet, time_ns: Any, **fields: Any) -> Array:
    """One packet for each time, as a structured array, still without sequence counts and CRCs."""
    rows = np.zeros(np.size(time_ns), packet.wire)
    rows["_identity"] = identity_word(packet)
    rows["_length"] = packet.size - PRIMARY_BYTES - 1
    rows["time_ns"] = time_ns
    for name, value in fields.items():
        if isinstance(value, str):
            room = rows[name].shape[1]
            value = np.frombuffer(value.encode()[:room].ljust(room, b"\0"), np.uint8)
        rows[name] = value
    return rows


def reading_rows(port: Port, sensor: Sensor, channel: Channel) -> Iterator[tuple[Array, Any]]:
    """The `packet_rows` that carry a sensor's readings, each with the rows of the channel that it holds."""
    bare: Any = slice(None) if channel.references is None else np.isnan(channel.references).all(axis=1)
    if port.reading:
        fields = sensor.packet_fields(channel.values[bare])
        yield packet_rows(port.reading, channel.time_ns[bare], sensor=port.position, **fields), bare
    if port.paired and channel.references is not None:
        fields = sensor.packet_fields(channel.values[~bare]) | {"reference": channel.references[~bare]}
        yield packet_rows(port.paired, channel.time_ns[~bare], sensor=port.position, **fields), ~bare


def encode(packet: Packet, time_ns: int = 0, sequence: int = 0, **fields: Any) -> bytes:
    """One whole packet. Fields left out are zero."""
    rows = packet_rows(packet, time_ns, **fields)
    rows["_sequence"] = UNSEGMENTED | sequence & SEQUENCE_MASK
    return with_crc(rows.tobytes()[:-CRC_BYTES])


def decode(packet: Packet, data: bytes) -> dict[str, Any]:
    """The time and fields of the packet at the end of `data`, as plain Python values."""
    row = np.frombuffer(data[-packet.size :], packet.wire)[0]
    values: dict[str, Any] = {"time_ns": int(row["time_ns"])}
    for field in packet.fields:
        value = row[field.name]
        values[field.name] = bytes(value).rstrip(b"\0").decode(errors="replace") if field.text else value.tolist()
    return values


@entry
def _index(data: Array, starts: Array, apids: Array, sizes: Array) -> int:
    count = at = 0
    while at + PRIMARY_BYTES <= len(data) and count < len(starts):
        size = packet_size(data, at)
        if at + size > len(data):
            break
        starts[count], apids[count], sizes[count] = at, packet_apid(data, at), size
        count += 1
        at += size
    return count


def index_packets(data: Array) -> tuple[Array, Array, Array]:
    """The start, APID and size of each whole packet in a stream. CRCs are not checked."""
    room = len(data) // (PRIMARY_BYTES + 1)
    starts, apids, sizes = np.empty(room, np.int64), np.empty(room, np.int16), np.empty(room, np.int32)
    count = _index(data, starts, apids, sizes)
    return starts[:count], apids[:count], sizes[:count]


def read_only_bytes(content: Any) -> Array:
    """A view that has one type whatever the buffer, so that compiled code needs one specialisation."""
    data = np.frombuffer(content, np.uint8)
    data.flags.writeable = False
    return data


class PacketsByName(Mapping[str, Array]):
    """A structured array for each kind of packet in a stream, made when it is first asked for."""

    def __init__(self, stream: bytes, packets: Mapping[int, Packet]) -> None:
        self._data, self._kinds = read_only_bytes(stream), {p.name: (apid, p) for apid, p in packets.items()}
        self._starts, self._apids, self._sizes = index_packets(self._data)
        self._made: dict[str, Array] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._kinds)

    def __len__(self) -> int:
        return len(self._kinds)

    def __getitem__(self, name: str) -> Array:
        if name not in self._made:
            (apid, packet), data = self._kinds[name], self._data
            (places,) = (self._apids == apid).nonzero()
            starts = self._starts[places][self._sizes[places] == packet.size]
            # A packet at every byte, and opaque, so that each is copied in one move.
            everywhere = np.ndarray(max(len(data) - packet.size + 1, 0), f"V{packet.size}", data, strides=1)
            self._made[name] = everywhere[starts].view(packet.wire)
        return self._made[name]


def split_packets(stream: bytes, packets: Mapping[int, Packet]) -> dict[str, Array]:
    """A structured array for each kind of packet, by name; empty for kinds that do not occur."""
    return dict(PacketsByName(stream, packets))


def frame_bounds(traffic: bytes) -> tuple[Array, Array]:
    """Where each frame starts and stops, in whole frames that are each followed by their reply."""
    places, apids, sizes = index_packets(read_only_bytes(traffic))
    ends = places + sizes
    return np.append(0, ends[apids == DONE.apid][:-1]), ends[apids == TICK.apid]
