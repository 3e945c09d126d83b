"""A load's packets as an XTCE 1.2 dictionary.

Every number is a parameter of its own, because some readers know neither arrays nor aggregates.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from flightsw.protocol.definition import PRIMARY_BYTES, Field, Packet
from flightsw.protocol.packets import NAME_BYTES, PROTOCOL_VERSION
from ground.data.errors import InputError
from ground.scenario import Scenario

_NAMESPACE = "http://www.omg.org/spec/XTCE/20180204"
_SCHEMA = "https://www.omg.org/spec/XTCE/20180204/SpaceSystem.xsd"
_ROOT_CONTAINER, _ROOT_COMMAND = "CCSDSPacket", "CCSDSCommand"
_TIME_CODE = (
    "The secondary header is one time code, TIME_NS, which is agency-defined in the terms of CCSDS 301.0-B and has "
    "no preamble: a signed 64-bit count of nanoseconds since the epoch, with no leap seconds."
)
# A longer run of bytes is one binary value.
_LONGEST_VECTOR = 4
# XML 1.0 cannot hold these, even escaped. A scenario's name or a plug-in's descriptions may.
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class _Item:
    """One value on the wire. `kind` is "u", "i" or "f", as in NumPy, "text" or "bytes"."""

    name: str
    kind: str
    bits: int
    doc: str
    unit: str = ""
    codes: tuple[Enum, ...] = ()


_APID = _Item("PKT_APID", "u", 11, "which packet this is")
_SEQUENCE = _Item("SRC_SEQ_CTR", "u", 14, "counts the packets of this APID")
_TIME = _Item("TIME_NS", "i", 64, "the time code: since the scenario's epoch", "ns")
_CRC = _Item("CRC", "u", 16, "CRC-16/CCITT-FALSE of all the bytes before it")
# The primary header has the names that other missions' dictionaries use, and that some readers look for.
_HEADER = (
    _Item("VERSION", "u", 3, "always 0"),
    _Item("TYPE", "u", 1, "1 for uplink, 0 for downlink"),
    _Item("SEC_HDR_FLG", "u", 1, "always 1"),
    _APID,
    _Item("SEQ_FLGS", "u", 2, "always 3: unsegmented"),
    _SEQUENCE,
    _Item("PKT_LEN", "u", 16, "bytes in the packet, less 7"),
    _TIME,
)


def _items(packet: Packet, prefix: str = "") -> Iterator[_Item]:
    for field in packet.fields:
        yield from _field_items(field, prefix)


def _field_items(field: Field, prefix: str) -> list[_Item]:
    number = np.dtype(field.type)
    if field.text or (field.type == "u1" and field.count > _LONGEST_VECTOR):
        return [_Item(prefix + field.name, "text" if field.text else "bytes", 8 * field.count, field.doc)]
    codes: tuple[Enum, ...] = tuple(field.codes or ())
    bits = 8 * number.itemsize
    return [_Item(prefix + column, number.kind, bits, field.doc, field.unit, codes) for column in field.columns]


def _add(parent: Element, path: str, /, **attributes: object) -> Element:
    """New elements, each inside the last. The innermost gets the attributes that are not empty."""
    for tag in path.split("/"):
        parent = ElementTree.SubElement(parent, f"xtce:{tag}")
    parent.attrib = {name: str(value) for name, value in attributes.items() if value != ""}
    return parent


def _add_type(types: Element, role: str, name: str, item: _Item, terminated: bool) -> None:
    """`role` is "Parameter" or "Argument"."""
    family = (
        "Enumerated" if item.codes else {"text": "String", "bytes": "Binary", "f": "Float"}.get(item.kind, "Integer")
    )
    element = _add(types, f"{family}{role}Type", name=name)
    if item.unit:
        _add(element, "UnitSet/Unit").text = item.unit
    if family == "String":
        size = _add(_add(element, "StringDataEncoding", encoding="UTF-8"), "SizeInBits")
        _add(size, "Fixed/FixedValue").text = str(item.bits)
        if terminated:
            _add(size, "TerminationChar").text = "00"
    elif family == "Binary":
        _add(element, "BinaryDataEncoding/SizeInBits/FixedValue").text = str(item.bits)
    elif family == "Float":
        element.set("sizeInBits", str(item.bits))
        # Yamcs does not know the newer name, IEEE754.
        _add(element, "FloatDataEncoding", sizeInBits=item.bits, encoding="IEEE754_1985")
    else:
        signed = item.kind == "i"
        _add(element, "IntegerDataEncoding", sizeInBits=item.bits, encoding="twosComplement" if signed else "unsigned")
        if family == "Integer":
            element.attrib |= {"signed": str(signed).lower(), "sizeInBits": str(max(item.bits, 32))}
    if item.codes:
        labels = _add(element, "EnumerationList")
        for code in item.codes:
            _add(labels, "Enumeration", value=code.value, label=code.name)


def _add_telemetry(system: Element, packets: list[Packet], terminated: bool) -> None:
    section = _add(system, "TelemetryMetaData")
    types, parameters, containers = (
        _add(section, f"{part}Set") for part in ("ParameterType", "Parameter", "Container")
    )
    bodies = [list(_items(packet, f"{packet.name}_")) for packet in packets]
    items = [*_HEADER, _CRC, *(item for body in bodies for item in body)]
    _check_distinct([item.name for item in items])
    for item in items:
        _add_type(types, "Parameter", f"{item.name}_Type", item, terminated)
        _add(parameters, "Parameter", name=item.name, parameterTypeRef=f"{item.name}_Type", shortDescription=item.doc)

    def add_container(name: str, doc: str, entries: list[_Item], **attributes: str) -> Element:
        container = _add(containers, "SequenceContainer", name=name, shortDescription=doc, **attributes)
        listed = _add(container, "EntryList")
        for item in entries:
            _add(listed, "ParameterRefEntry", parameterRef=item.name)
        return container

    add_container(_ROOT_CONTAINER, "The primary header and the time.", list(_HEADER), abstract="true")
    for packet, body in zip(packets, bodies, strict=True):
        container = add_container(packet.name, packet.doc, [*body, _CRC])
        base = _add(container, "BaseContainer", containerRef=_ROOT_CONTAINER)
        _add(base, "RestrictionCriteria/Comparison", parameterRef=_APID.name, value=packet.apid)


def _add_commands(system: Element, packets: list[Packet], terminated: bool) -> None:
    """A command stops short of the CRC, which a ground system's link appends. Its length field counts it."""
    section = _add(system, "CommandMetaData")
    types, commands = _add(section, "ArgumentTypeSet"), _add(section, "MetaCommandSet")

    def add_command(name: str, doc: str, items: Sequence[_Item], fixed: Mapping[str, int]) -> None:
        """`fixed` has the values of the header; without them, this is the header."""
        command = _add(commands, "MetaCommand", name=name, shortDescription=doc, abstract="" if fixed else "true")
        if fixed:
            assigned = _add(_add(command, "BaseMetaCommand", metaCommandRef=_ROOT_COMMAND), "ArgumentAssignmentList")
            for argument, value in fixed.items():
                _add(assigned, "ArgumentAssignment", argumentName=argument, argumentValue=value)
        arguments = _add(command, "ArgumentList") if items else command
        container = _add(command, "CommandContainer", name=f"{name}_command")
        entries = _add(container, "EntryList")
        for item in items:
            kind, default = f"{name}_{item.name}_Argument", 0 if item in (_TIME, _SEQUENCE) else ""
            _add_type(types, "Argument", kind, item, terminated)
            details = {"argumentTypeRef": kind, "shortDescription": item.doc, "initialValue": default}
            _add(arguments, "Argument", name=item.name, **details)
            _add(entries, "ArgumentRefEntry", argumentRef=item.name)
        if fixed:
            _add(container, "BaseContainer", containerRef=f"{_ROOT_COMMAND}_command")

    # The header is arguments that each command assigns, because OpenC3 COSMOS leaves out a FixedValueEntry.
    add_command(_ROOT_COMMAND, "The primary header and the time.", _HEADER, {})
    for packet in packets:
        header = {"VERSION": 0, "TYPE": 1, "SEC_HDR_FLG": 1, "PKT_APID": packet.apid, "SEQ_FLGS": 3}
        add_command(
            packet.name, packet.doc, list(_items(packet)), header | {"PKT_LEN": packet.size - PRIMARY_BYTES - 1}
        )


def _check_distinct(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"the XTCE would have {count} entries called {name}: rename a packet or a field")


def _description(scenario: Scenario) -> str:
    """What a client needs besides the packets."""

    def numbered(names: Iterable[str]) -> str:
        return ", ".join(f"{number} {name}" for number, name in enumerate(names))

    return (
        f"Protocol version {PROTOCOL_VERSION}. Epoch {scenario.epoch.isoformat()}. Period {scenario.flight.period} s. "
        f"Sensors: {numbered(scenario.sensors)}. Tasks: {numbered(scenario.load.tasks)}. {_TIME_CODE}"
    )


def xtce(scenario: Scenario) -> str:
    """Every packet is a telemetry container, so that a recording can be read whole. Uplinks are also commands."""
    packets = list(scenario.load.packets.values())
    _check_distinct([_ROOT_CONTAINER, _ROOT_COMMAND, *(packet.name for packet in packets)])
    system = Element("xtce:SpaceSystem", name="flightsw", shortDescription=f"The packets of {scenario.name}")
    system.attrib |= {
        "xmlns:xtce": _NAMESPACE,
        "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
        "xsi:schemaLocation": f"{_NAMESPACE} {_SCHEMA}",
    }
    _add(system, "LongDescription").text = _description(scenario)
    # A name that fills its field has no terminator, and some readers insist on one if it is declared.
    terminated = len(scenario.flight.estimator) < NAME_BYTES
    _add_telemetry(system, packets, terminated)
    _add_commands(system, [packet for packet in packets if packet.uplink], terminated)
    for element in system.iter():
        element.text = element.text and _NOT_XML.sub(" ", element.text)
        element.attrib = {name: _NOT_XML.sub(" ", value) for name, value in element.attrib.items()}
    ElementTree.indent(system)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(system, "us-ascii").decode()}\n'
