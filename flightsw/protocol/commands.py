"""The packets of the `commands` task. Each command is answered by an acknowledgement with the same token."""

from typing import Final

from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field, Packet

LOAD_BYTES: Final = 48
DUMP_BYTES: Final = 128

TOKEN: Final = Field("token", "u2", doc="any number; the acknowledgement repeats it")
_TASK = Field("task", "u1", doc="position in the schedule, as `flightsw memory --json` lists it")

NO_OP = Packet("no_op", 0x030, "Does nothing but draw an acknowledgement.", (TOKEN,))
RESET = Packet("reset", 0x031, "Makes the estimator give up its solution and start again.", (TOKEN,))
SWITCH = Packet("switch", 0x032, "Hands over to another estimator of the load.", (TOKEN, _TASK))
ENABLE = Packet("enable", 0x033, "Enables or disables a task.", (TOKEN, _TASK, Field("enabled", "u1")))
TABLE_LOAD = Packet(
    "table_load",
    0x034,
    "Writes bytes into the spare copy of the parameter table.",
    (TOKEN, Field("at", "u4", unit="byte"), Field("length", "u1", unit="byte"), Field("content", "u1", LOAD_BYTES)),
)
TABLE_VALIDATE = Packet(
    "table_validate", 0x035, "Checks the whole spare copy against its CRC.", (TOKEN, Field("checksum", "u2"))
)
TABLE_ACTIVATE = Packet(
    "table_activate", 0x036, "Makes the validated copy the one in use, before this frame's other tasks run.", (TOKEN,)
)
DUMP = Packet(
    "memory_dump",
    0x037,
    "Asks for bytes of the arena, which come in memory packets.",
    (TOKEN, Field("at", "u4", unit="byte"), Field("length", "u2", unit="byte")),
)
ACKNOWLEDGEMENT = Packet(
    "acknowledgement",
    0x11A,
    "Answers a command.",
    (
        TOKEN,
        Field("command", "u2", doc="its APID"),
        Field("refusal", "u1", doc="0 if it was carried out", codes=Reason),
    ),
)
MEMORY = Packet(
    "memory",
    0x11B,
    "Bytes of the arena, in the flight computer's own byte order.",
    (Field("at", "u4", unit="byte"), Field("length", "u1", unit="byte"), Field("content", "u1", DUMP_BYTES)),
)
UPSET = Packet(
    "upset",
    0x03F,
    "Flips a bit of the arena after this frame. Only a load with the upsets task knows it.",
    (Field("bit", "u4", doc="counted from the arena's start, least significant first"),),
)

COMMANDS: Final = (NO_OP, RESET, SWITCH, ENABLE, TABLE_LOAD, TABLE_VALIDATE, TABLE_ACTIVATE, DUMP)
PLUG_IN_APIDS: Final = range(0x008, 0x010)
TASK_APIDS: Final = range(0x038, 0x03F)
"""Commands in these two ranges are carried out, and acknowledged, by the tasks that declare them."""


def command(name: str, number: int, *fields: Field, doc: str = "") -> Packet:
    """A plug-in's command, for its `packets`. Each in a load needs its own `number`, from 0 to 7."""
    if number not in range(len(PLUG_IN_APIDS)) or not name.isidentifier():
        raise ValueError(f"a command needs an identifier for a name, and a number from 0 to {len(PLUG_IN_APIDS) - 1}")
    return Packet(name, PLUG_IN_APIDS[number], doc or f"The {name} command.", (TOKEN, *fields))
