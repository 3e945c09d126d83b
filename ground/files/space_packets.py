"""Recorded CCSDS space packets, decoded by their XTCE into a table for each APID."""

import io
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ground.data.errors import InputError, counted
from ground.files.converters import as_csv
from ground.files.text import NotATable, Stream

_PRIMARY_BYTES = 6


def _definition(dictionary: Stream) -> Any:
    from space_packet_parser import XtcePacketDefinition

    try:
        with dictionary.open() as content:
            document: Any = io.BytesIO(content.read())
        return XtcePacketDefinition.from_xtce(document)
    except Exception as error:  # The library has no common class for what a document may have wrong.
        raise InputError(f"cannot read the XTCE in {dictionary}: {error}") from error


def tables(file: Stream, dictionary: Stream) -> Iterator[tuple[str, bytes, str]]:
    """The name and the CSV of each. The first has a remark on any bytes that were not decoded."""
    definition = _definition(dictionary)
    with file.open() as content:
        data = content.read()
    packets: dict[int, list[Any]] = defaultdict(list)
    at = foreign = 0
    while (stop := at + _PRIMARY_BYTES + 1 + int.from_bytes(data[at + 4 : at + 6])) <= len(data):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # It only warns of a packet that is longer than its definition.
                packet = definition.parse_bytes(data[at:stop])
            packets[int.from_bytes(data[at : at + 2]) & 0x7FF].append(packet)
        except Exception:
            foreign += 1
        at = stop
    if not packets:
        raise NotATable(f"{file} is not a text file, and has no packet that {dictionary} describes")
    losses = [f"{counted(foreign, 'packet')} that {dictionary} does not describe"] * bool(foreign)
    losses += [f"a last packet that is cut off after {counted(len(data) - at, 'byte')}"] * (at < len(data))
    for apid, rows in sorted(packets.items()):
        names = list({name: None for row in rows for name, value in row.items() if not isinstance(value, bytes)})
        units = [definition.parameters[name].parameter_type.unit for name in names]
        header = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
        yield f"apid_{apid}", as_csv([header, *([*map(row.get, names)] for row in rows)]), " and ".join(losses)
        losses = []
