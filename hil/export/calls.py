"""The plain C calls that stand in for packets, and the example task that uses them."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Final

import numpy as np

from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.protocol.definition import Field, Packet
from flightsw.protocol.packets import SESSION
from flightsw.services.orbit import ORBIT_STATE
from hil.export.c_text import c_type, comment, from_template, identifiers, indented

_J2000_UNIX: Final = datetime(2000, 1, 1, 12, tzinfo=UTC).timestamp()
_COMPUTER: Final = "flightsw_computer *computer"
# The generated functions' own variables.
_OWN_NAMES: Final = ("computer", "time_ns", "next_byte")


def packet_names(load: Load) -> dict[Packet, str]:
    return dict(zip(load.packets.values(), identifiers(p.name for p in load.packets.values()).values(), strict=True))


def takes_orbit(load: Load) -> bool:
    return ORBIT_STATE in load.packets.values()


def _named(fields: Sequence[Field]) -> list[tuple[Field, str]]:
    names = identifiers([*_OWN_NAMES, *(field.name for field in fields)])
    return [(field, names[field.name] + "_" * (field.name in _OWN_NAMES)) for field in fields]


def _declarator(field: Field, name: str) -> str:
    return f"{c_type(np.dtype(field.type))} {name}" + f"[{field.count}]" * (field.count > 1)


def _parameters(fields: Sequence[Field]) -> str:
    declared = ("const " * (field.count > 1) + _declarator(field, name) for field, name in _named(fields))
    return ", ".join([_COMPUTER, "int64_t time_ns", *declared])


def _function(doc: str, signature: str, *body: str) -> str:
    return f"{comment(doc)}\nstatic inline int flightsw_{signature} {{\n{indented(body)}\n}}"


def _documented(packet: Packet) -> str:
    return " ".join([packet.doc, *(f"{field.name}: {field.unit}." for field in packet.fields if field.unit)])


def _swap(field: Field, to: str, origin: str) -> str:
    return f"next_byte += flightsw_swap({to}, {origin}, {np.dtype(field.type).itemsize}, {field.count});"


def _sender(packet: Packet, name: str) -> str:
    return _function(
        _documented(packet),
        f"send_{name}({_parameters(packet.fields)})",
        f"uint8_t *next_byte = flightsw_open_packet(computer, 0x{packet.apid:03X}, {packet.size}, time_ns);",
        "if (!next_byte) return 0;",
        *(_swap(field, "next_byte", "&" * (field.count == 1) + own) for field, own in _named(packet.fields)),
        "return flightsw_close_packet(computer, next_byte);",
    )


def _receiver(packet: Packet, name: str) -> str:
    members = ["int64_t time_ns;", *(f"{_declarator(field, own)};" for field, own in _named(packet.fields))]
    return f"typedef struct {{\n{indented(members)}\n}} flightsw_{name}_values;\n" + _function(
        _documented(packet),
        f"receive_{name}(const {_COMPUTER}, uint32_t *cursor, flightsw_{name}_values *out)",
        f"const uint8_t *next_byte = flightsw_find_packet(computer, 0x{packet.apid:03X}, cursor);",
        "if (!next_byte) return 0;",
        "next_byte += flightsw_swap(&out->time_ns, next_byte, 8, 1);",
        *(_swap(field, f"&out->{own}", "next_byte") for field, own in _named(packet.fields)),
        "return 1;",
    )


def reading_calls(load: Load) -> dict[tuple[str, Packet], str]:
    """What follows `flightsw_put_`, for each device and packet that carries its readings."""
    ports = load.vehicle.ports
    wanted = {(name, port.reading): name for name, port in ports.items() if port.reading}
    wanted |= {(name, port.paired): f"{name}--pair" for name, port in ports.items() if port.paired}
    names = identifiers(name.replace("--", "-") + " " * name.count("--") for name in wanted.values())
    return dict(zip(wanted, names.values(), strict=True))


def command_calls(load: Load) -> dict[str, tuple[str, Packet]]:
    """What follows `flightsw_command_for_`, and the packet, for each actuator."""
    names = identifiers(load.vehicle.ports)
    return {name: (names[name], port.command) for name, port in load.vehicle.ports.items() if port.command}


def _readings(load: Load, names: dict[Packet, str]) -> Iterator[str]:
    for (device, packet), name in reading_calls(load).items():
        values = ", ".join(own for _, own in _named(packet.fields[1:]))
        call = f"flightsw_send_{names[packet]}(computer, time_ns, {load.vehicle.ports[device].position}, {values})"
        yield _function(_documented(packet), f"put_{name}({_parameters(packet.fields[1:])})", f"return {call};")


def _each_packet(name: str, body: Sequence[str]) -> list[str]:
    return [f"for (uint32_t cursor = 0; flightsw_receive_{name}(computer, &cursor, &sent);) {{", indented(body), "}"]


def _commands(load: Load, names: dict[Packet, str]) -> Iterator[str]:
    for device, (name, packet) in command_calls(load).items():
        count = packet.fields[1].count
        take = [
            f"if (sent.sensor != {load.vehicle.ports[device].position}) continue;",
            f"for (int i = 0; i < {count}; i++) command[i] = sent.command{'[i]' * (count > 1)};",
            "found = 1;",
        ]
        yield _function(
            _documented(packet),
            f"command_for_{name}(const {_COMPUTER}, double command[{count}])",
            f"flightsw_{names[packet]}_values sent;",
            "int found = 0;",
            *_each_packet(names[packet], take),
            "return found;",
        )


def _estimate(packet: Packet, errors: Sequence[str], name: str) -> str:
    """Copy an estimator's telemetry. A single axis is a turn about body y."""
    counts = {field.name: field.count for field in packet.fields}
    take = ["flightsw_forget_estimate(estimate);", "estimate->valid = 1;", "estimate->time_ns = sent.time_ns;"]
    wanted = {"q": ("q", 4), "rate": ("rate", 3), "bias": ("bias", 3), "sigma": ("sigma_attitude", 3)}
    for to, (origin, count) in wanted.items():
        source = f"sent.{origin}" if counts.get(origin) == count else f"arena->bus.solution.{origin}"
        if counts.get(origin) == count or to in ("q", "rate"):
            take.append(f"for (int i = 0; i < {count}; i++) estimate->{to}[i] = {source}[i];")
    for error, axis in (("attitude_x", 0), ("attitude_y", 1), ("attitude_z", 2), ("angle", 1)):
        if error in errors:
            place = f"[{errors.index(error) * (errors.index(error) + 3) // 2}]" * (len(errors) > 1)
            take.append(f"estimate->sigma[{axis}] = sqrt(sent.covariance{place});")
    return indented(["{", indented([f"flightsw_{name}_values sent;", *_each_packet(name, take)]), "}"])


def calls_header(load: Load) -> str:
    names = {packet: name for packet, name in packet_names(load).items() if packet not in SESSION}
    estimators = [(packet, load.tasks[task]) for task, packet in load.telemetry.items() if load.tasks[task].estimates]
    return from_template(
        "flightsw_calls.h",
        epoch=round((load.vehicle.epoch + _J2000_UNIX) * 1e6) * (NANOSECONDS // 10**6),
        senders="\n\n".join(_sender(packet, name) for packet, name in names.items() if packet.uplink),
        readings="\n\n".join(_readings(load, names)),
        receivers="\n\n".join(_receiver(packet, name) for packet, name in names.items() if not packet.uplink),
        commands="\n\n".join(_commands(load, names)),
        estimates="\n".join(_estimate(packet, task.errors, names[packet]) for packet, task in estimators),
    )


def value_arguments(packet: Packet, values: str, start: int = 0) -> str:
    """A reading's fields as arguments, from a C array of doubles."""
    arguments = []
    for field in packet.fields[1:]:
        cast = "" if field.type == "f8" else f"({c_type(np.dtype(field.type))})"
        arguments.append(f"{values} + {start}" if field.count > 1 else f"{cast}{values}[{start}]")
        start += field.count
    return ", ".join(arguments).replace(" + 0", "")


def example_task(load: Load) -> str:
    sensors, ports, calls = load.vehicle.sensors, load.vehicle.ports, reading_calls(load)
    numbers = {name: f"FLIGHTSW_SENSOR_{own}" for name, own in identifiers(name.upper() for name in sensors).items()}
    inputs = []
    if takes_orbit(load):
        inputs += [
            "if (board_orbit(&taken_ns, values))",
            "    flightsw_send_orbit_state(&computer, taken_ns, values, values + 3);",
        ]
    for device, sensor in sensors.items():
        if packet := ports[device].paired if sensor.needs_reference else ports[device].reading:
            inputs.append(f"while (board_read({numbers[device.upper()]}, &taken_ns, values))")
            inputs.append(
                f"    flightsw_put_{calls[device, packet]}(&computer, taken_ns, {value_arguments(packet, 'values')});"
            )
    outputs = (
        f"if (flightsw_command_for_{name}(&computer, values)) board_drive({numbers[device.upper()]}, values);"
        for device, (name, _) in command_calls(load).items()
    )
    counts = (sum(field.count for field in packet.fields) for port in ports.values() for packet in port[1:] if packet)
    return from_template(
        "attitude_task.c", values=max([6, *counts]), inputs=indented(inputs), outputs=indented(outputs)
    )
