"""The C header: the entry points, and the arena's and packets' layouts with an assertion on every offset."""

import enum
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from flightsw.core.arena import Block
from flightsw.core.load import Load
from flightsw.protocol import definition
from flightsw.protocol.definition import Packet
from flightsw.protocol.packets import PROTOCOL_VERSION
from flightsw.records import Layout, record_at
from hil.export.c_text import c_type, comment, from_template, identifiers
from hil.export.calls import packet_names
from hil.export.targets import TARGETS

_INDENT = "    "
_FRAMING = (
    "PRIMARY_BYTES",
    "CRC_BYTES",
    "APID_MASK",
    "SECONDARY_HEADER_FLAG",
    "TELECOMMAND_FLAG",
    "UNSEGMENTED",
    "FIRST_DOWNLINK_APID",
)


def _fields(layout: Layout) -> Iterator[tuple[str, Layout, int]]:
    """The C name, layout and offset of each field that takes any room."""
    fields: Any = layout.fields
    for name, identifier in identifiers(layout.names or ()).items():
        if layout[name].itemsize:
            yield identifier, layout[name], fields[name][1]


def _members(layout: Layout) -> Iterator[str]:
    """Padding is spelt out, so that the layout does not depend on a compiler's rules."""
    end = 0
    for name, field, at in (*_fields(layout), ("", np.dtype("V0"), layout.itemsize)):
        if at > end:
            yield f"uint8_t padding_{end}[{at - end}];"
        end = at + field.itemsize
        declarator = name + "".join(f"[{count}]" for count in field.shape)
        if field.base.names:
            yield from ("struct {", *(_INDENT + line for line in _members(field.base)), f"}} {declarator};")
        elif name:
            yield f"{c_type(field.base)} {declarator};"


def _offsets(layout: Layout, prefix: str = "", start: int = 0) -> Iterator[tuple[str, int]]:
    for name, field, at in _fields(layout):
        yield prefix + name, start + at
        yield from _offsets(field.base, f"{prefix}{name}{'[0]' * field.ndim}.", start + at)


def _struct(name: str, members: Iterable[str]) -> str:
    return "\n".join(["typedef struct {", *(_INDENT + line for line in members), f"}} {name};"])


def _assertions(name: str, layout: Layout) -> Iterator[str]:
    yield f"FLIGHTSW_ASSERT(sizeof({name}) == {layout.itemsize});"
    for path, at in _offsets(layout):
        yield f"FLIGHTSW_ASSERT(offsetof({name}, {path}) == {at});"


def _group(blocks: Mapping[str, Block]) -> tuple[Layout, int]:
    start, stop = min(block.at for block in blocks.values()), max(block.stop for block in blocks.values())
    return record_at({name: (block.layout, block.at - start) for name, block in blocks.items()}, stop - start), start


def arena_layout(load: Load) -> Layout:
    places = load.arena
    parts = {"settings": _group(places.settings), "bus": (places.bus.layout, places.bus.at)}
    if places.sections:
        parts["sections"] = _group(places.sections)
    parts |= {"state": _group(places.states), "spare_table": (places.spare.layout, places.spare.at)}
    return record_at(parts, places.size)


def _packet(packet: Packet, name: str) -> str:
    notes = {field.name: ", ".join(filter(None, (field.unit, field.doc))) for field in packet.fields}
    members = []
    for field, identifier in identifiers(packet.wire.names or ()).items():
        kind = packet.wire[field]
        counts = (*kind.shape, kind.base.itemsize) if kind.base.itemsize > 1 else kind.shape
        note = ": ".join(filter(None, (c_type(kind.base), notes.get(field))))
        members.append(f"uint8_t {identifier}{''.join(f'[{count}]' for count in counts)}; {comment(note)}")
    heading = [comment(packet.doc), f"#define FLIGHTSW_APID_{name.upper()} 0x{packet.apid:03X}"]
    return "\n".join([*heading, _struct(f"flightsw_{name}_packet", members)])


def _enumeration(prefix: str, values: Mapping[str, int]) -> str:
    names = identifiers(name.upper() for name in values)
    lines = (f"{_INDENT}FLIGHTSW_{prefix.upper()}_{names[name.upper()]} = {value},\n" for name, value in values.items())
    return f"enum {{\n{''.join(lines)}}};" if values else ""


def _enumerations(load: Load) -> Iterator[str]:
    yield _enumeration("task", {name: load.index(name) for name in load.tasks})
    yield _enumeration("sensor", {name: index for index, name in enumerate(load.vehicle.sensors)})
    kinds = (field.codes for packet in load.packets.values() for field in packet.fields if field.codes)
    for kind in dict.fromkeys(kinds):
        codes: Mapping[str, enum.Enum] = kind.__members__
        yield _enumeration(kind.__name__, {name: code.value for name, code in codes.items()})


def header(load: Load, target: str, stack_bytes: int) -> str:
    bus, arena = load.arena.bus.layout, arena_layout(load)
    constants = {
        "TARGET": f'"{target}"',
        "ESTIMATOR": f'"{load.flight.estimator}"',
        "PROTOCOL_VERSION": PROTOCOL_VERSION,
        **{name.upper(): f"UINT32_C(0x{digest:08X})" for name, digest in load.identity.items()},
        "PERIOD_NS": f"INT64_C({load.flight.period_ns})",
        "ARENA_BYTES": arena.itemsize,
        "UPLINK_BYTES": bus["uplink"]["content"].itemsize,
        "DOWNLINK_BYTES": bus["downlink"]["content"].itemsize,
        "STACK_BYTES": stack_bytes,
        **{name: getattr(definition, name) for name in _FRAMING},
    }
    names = packet_names(load)
    layouts = {"flightsw_arena": arena, **{f"flightsw_{name}_packet": packet.wire for packet, name in names.items()}}
    return from_template(
        "flightsw.h",
        compatible=TARGETS[target].compatible,
        target=target.replace("-", "_"),
        constants="\n".join(f"#define FLIGHTSW_{name} {value}" for name, value in constants.items()),
        enumerations="\n\n".join(filter(None, _enumerations(load))),
        arena=_struct("flightsw_arena", _members(arena)),
        packets="\n\n".join(_packet(packet, name) for packet, name in names.items()),
        packet_list=" \\\n".join(f"{_INDENT}X(0x{p.apid:03X}, flightsw_{name}_packet)" for p, name in names.items()),
        assertions="\n".join(line for name, layout in layouts.items() for line in _assertions(name, layout)),
    )
