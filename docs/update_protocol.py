"""Rewrite the generated end of protocol.md from the packet definitions: python docs/update_protocol.py"""

import importlib
import inspect
import pkgutil
from collections.abc import Iterable, Iterator
from enum import IntEnum
from pathlib import Path

import numpy as np

import flightsw
from flightsw.core.load import Load
from flightsw.protocol import codes
from flightsw.protocol.definition import HEADER_BYTES, Field, Packet
from flightsw.protocol.packets import FIRST_TELEMETRY_APID
from ground import load_scenario
from ground.scenario.document import built_in_names

PAGE = Path(__file__).with_name("protocol.md")
MARKER = "<!-- The rest is generated: python docs/update_protocol.py -->\n"


def table(header: str, rows: Iterable[Iterable[object]]) -> str:
    lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
    return "\n".join([*lines, *(f"| {' | '.join(map(str, row))} |" for row in rows)])


def built_in_loads() -> Iterator[tuple[str, Load]]:
    for name in built_in_names():
        for estimator in load_scenario(name).estimators:
            yield name, load_scenario(name, estimator=estimator).load


def fixed_packets(loads: Iterable[Load]) -> list[Packet]:
    """All but tasks' telemetry. Modules are searched too, because some tasks are in no built-in scenario."""
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(flightsw.__path__, "flightsw.")]
    packets = {value for module in modules for value in vars(module).values() if isinstance(value, Packet)}
    packets |= {packet for load in loads for packet in load.packets.values() if packet not in load.telemetry.values()}
    return sorted(packets, key=lambda packet: (packet.apid, packet.name, packet.size))


def field_table(fields: tuple[Field, ...]) -> str:
    rows, at = [], HEADER_BYTES
    for field in fields:
        number = np.dtype(field.type)
        kind = "text" if field.text else f"{number.kind}{8 * number.itemsize}"
        link = f"[{field.codes.__name__}](#{field.codes.__name__.lower()}-codes)" if field.codes else ""
        meaning = "; ".join(filter(None, (field.doc, link)))
        rows.append((at, f"`{field.name}`", kind + f"[{field.count}]" * (field.count > 1), field.unit, meaning))
        at += number.itemsize * field.count
    return table("byte | field | type | unit | meaning", rows)


def packet_sections(packets: Iterable[Packet]) -> Iterator[str]:
    for packet in packets:
        yield f"### `{packet.name}` packet"
        yield f"APID 0x{packet.apid:03X}, {packet.size} bytes. {packet.doc}"
        yield field_table(packet.fields)


def telemetry_sections(loads: Iterable[tuple[str, Load]]) -> Iterator[str]:
    """Tasks that publish the same fields share a table."""
    users: dict[tuple[tuple[Field, ...], tuple[str, ...], int], dict[str, None]] = {}
    for scenario, load in loads:
        for name, packet in load.telemetry.items():
            users.setdefault((packet.fields, load.tasks[name].errors, packet.size), {})[f"`{name}` ({scenario})"] = None
    for (fields, errors, size), names in users.items():
        yield f"### {', '.join(names)}"
        yield f"{size} bytes." + f" The covariance is of the errors in {', '.join(errors)}." * bool(errors)
        yield field_table(fields)


def code_sections() -> Iterator[str]:
    for name, kind in vars(codes).items():
        if isinstance(kind, type) and issubclass(kind, IntEnum) and len(kind):
            lines = (line.partition("  # ") for line in inspect.getsource(kind).splitlines())
            notes = {code.split()[0]: note for code, _, note in lines if note}
            yield f"### {name} codes"
            if notes:
                rows = ((code.value, code.name, notes.get(code.name, "")) for code in kind)
                yield table("value | name | its `reason`; its `value`", rows)
            else:
                yield table("value | name", ((code.value, code.name) for code in kind))


def updated_page() -> str:
    loads = list(built_in_loads())
    packets = fixed_packets(load for _, load in loads)
    parts = [
        "## Uplink packets",
        *packet_sections(packet for packet in packets if packet.uplink),
        "## Downlink packets",
        *packet_sections(packet for packet in packets if not packet.uplink),
        "## Telemetry packets",
        f"A task's APID is 0x{FIRST_TELEMETRY_APID:03X} plus its number. These are the built-in scenarios' tasks.",
        *telemetry_sections(loads),
        "## Codes",
        *code_sections(),
    ]
    return PAGE.read_text("utf-8").partition(MARKER)[0] + MARKER + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(updated_page(), "utf-8")
