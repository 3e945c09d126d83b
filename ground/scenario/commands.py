"""The scenario's `[[commands]]`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.checks import within
from flightsw.core.load import Load
from flightsw.protocol.commands import PLUG_IN_APIDS, TASK_APIDS
from flightsw.protocol.definition import Field, Packet
from ground.data.errors import InputError, unknown

KEYS = {
    "no-op": (),
    "reset": (),
    "switch": ("estimator",),
    "enable": ("task",),
    "disable": ("task",),
    "set": ("settings",),
    "dump": ("offset", "length"),
}


@dataclass(frozen=True, kw_only=True)
class Command:
    """Sent in the first frame that ends at or after `at` seconds. `settings` are keys of the scenario.

    Any other `command` is one that a task declares, and `values` has its fields.
    """

    at: float
    command: str
    estimator: str | None = None
    task: str | None = None
    settings: dict[str, Any] | None = None
    offset: int | None = None
    length: int | None = None
    values: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        within(self, "at", 0, 4e9)
        within(self, "offset", 0, 2**32 - 1)
        within(self, "length", 1, 2**16 - 1)
        if self.values is not None and self.command in KEYS:
            raise ValueError(f"the {self.command} command takes no key values")
        for key in ("estimator", "task", "settings", "offset", "length"):
            wanted = key in KEYS.get(self.command, ())
            if wanted == (getattr(self, key) is None):
                raise ValueError(f"the {self.command} command {'needs the' if wanted else 'takes no'} key {key}")


def field_value(field: Field, value: Any) -> Any:
    """As its packet has it. A code may be given by its name."""
    if field.codes:
        members: Any = field.codes
        codes = {code.name.lower(): code for code in members}
        if not isinstance(value, str) or value not in codes:
            raise unknown(field.name, str(value), codes)
        return codes[value]
    numbers = value if isinstance(value, list | tuple) else [value]
    whole, kind = not field.type.startswith("f"), np.dtype(field.type)
    limits: Any = np.iinfo(kind) if whole else np.finfo(kind)
    fits = (
        isinstance(n, int if whole else int | float) and float(limits.min) <= n <= float(limits.max) for n in numbers
    )
    if len(numbers) != field.count or not all(fits):
        raise InputError(f"values.{field.name} must be {field.count} of type {field.type}, not {value!r}")
    return value


def declared_command(command: Command, load: Load) -> tuple[Packet, dict[str, Any]]:
    """The packet and fields of a command that a task declares. Numbers that are left out are zero."""
    declared = {p.name: p for p in load.packets.values() if p.apid in (*PLUG_IN_APIDS, *TASK_APIDS)}
    if command.command not in declared:
        raise unknown("command", command.command, [*KEYS, *declared])
    packet, values = declared[command.command], command.values or {}
    fields = {field.name: field for field in packet.fields[1:]}
    for name in values.keys() - fields.keys():
        raise unknown(f"value of the {packet.name} command", name, fields)
    for name in (name for name, field in fields.items() if field.codes and name not in values):
        raise InputError(f"the {packet.name} command needs values.{name}")
    # The flight computer would refuse it too, but by then the truth would have been turned to it.
    attitude = field_value(fields["attitude"], values.get("attitude", [0] * 4)) if packet.name == "target" else ()
    if any(attitude) and not abs(math.hypot(*attitude) - 1) < 1e-3:
        raise InputError(f"values.attitude must be a unit quaternion [x, y, z, w], not {attitude}")
    return packet, {name: field_value(fields[name], value) for name, value in values.items()}


def check_commands(commands: tuple[Command, ...], load: Load) -> None:
    for i, command in enumerate(commands):
        try:
            if command.command not in KEYS:
                declared_command(command, load)
        except InputError as error:
            raise InputError(f"commands[{i}]: {error}") from error
