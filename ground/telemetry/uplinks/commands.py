"""Send the scenario's time-tagged commands."""

import binascii
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.protocol import commands as packets
from flightsw.protocol.definition import Packet
from flightsw.records import Array
from ground.data.errors import InputError, unknown
from ground.data.flown_frames import FlownFrames
from ground.data.tables import Table
from ground.scenario import Scenario, vary
from ground.scenario.commands import KEYS, Command, declared_command
from ground.telemetry.packets import packet_rows

Planned = tuple[Packet, dict[str, Any]]


def _table(load: Load) -> Array:
    return boot_image(load)[: load.arena.table_bytes]


def _shape(load: Load) -> object:
    """All that a new table cannot change."""
    places = load.arena
    steps = [task.step for task in load.tasks.values()]
    sections = [content.tobytes() for task in load.tasks.values() for content in task.provides.values()]
    return load.flight, steps, places.settings, places.states, places.bus, sections, load.packets


def table_change(before: Load, after: Load) -> Iterator[Planned]:
    """Load what differs, validate, activate."""
    old, new = _table(before), _table(after)
    changed = np.flatnonzero(old != new)
    while len(changed):
        piece = new[changed[0] : changed[0] + packets.LOAD_BYTES]
        content = np.pad(piece, (0, packets.LOAD_BYTES - len(piece)))
        yield packets.TABLE_LOAD, {"at": changed[0], "length": len(piece), "content": content}
        changed = changed[changed >= changed[0] + len(piece)]
    yield packets.TABLE_VALIDATE, {"checksum": binascii.crc_hqx(new.tobytes(), 0xFFFF)}
    yield packets.TABLE_ACTIVATE, {}


class Uplink:
    """A packet's token is the position of its command in the scenario, from 0."""

    def __init__(self, scenario: Scenario, task_name: str) -> None:
        self._scenario = scenario
        self._queue: deque[Array] = deque()
        self._answers: Counter[str] = Counter()
        for token, command in sorted(enumerate(scenario.commands), key=lambda item: item[1].at):
            try:
                planned = list(self._plan(command))
            except InputError as error:
                raise InputError(f"commands[{token}]: {error}") from error
            time_ns = round(command.at * NANOSECONDS)
            self._queue += (packet_rows(packet, time_ns, token=token & 0xFFFF, **fields) for packet, fields in planned)
        self._planned = len(self._queue)

    def _plan(self, command: Command) -> Iterator[Planned]:
        load = self._scenario.load
        if command.command == "switch":
            loaded = [name for name, task in load.tasks.items() if task.selectable]
            if command.estimator in self._scenario.estimators and command.estimator not in loaded:
                raise InputError(f"{command.estimator} is not in the load: add it to flight.standby")
            yield packets.SWITCH, {"task": self._index(str(command.estimator), loaded)}
        elif command.command in ("enable", "disable"):
            task = self._index(str(command.task), list(load.tasks))
            yield packets.ENABLE, {"task": task, "enabled": command.command == "enable"}
        elif command.command == "set":
            self._scenario = vary(self._scenario, command.settings)
            if _shape(self._scenario.load) != _shape(load):
                raise InputError("these settings change more than the parameter table, so they need a new boot")
            yield from table_change(load, self._scenario.load)
        elif command.command == "dump":
            yield packets.DUMP, {"at": command.offset, "length": command.length}
        elif command.command in KEYS:
            yield packets.RESET if command.command == "reset" else packets.NO_OP, {}
        else:
            yield declared_command(command, load)

    def _index(self, name: str, choices: list[str]) -> int:
        if name not in choices:
            raise unknown("task", name, choices)
        return self._scenario.load.index(name)

    def packets(self, ticks_ns: Array, estimates: Table) -> Iterator[Array]:
        while self._queue and self._queue[0]["time_ns"][0] <= ticks_ns[-1]:
            yield self._queue.popleft()

    def add(self, batch: FlownFrames) -> None:
        refusals = batch.packets[packets.ACKNOWLEDGEMENT.name]["refusal"]
        self._answers.update(carried_out=int((refusals == 0).sum()), refused=int((refusals != 0).sum()))

    def findings(self) -> dict[str, Any]:
        if not self._planned:
            return {}
        unanswered = self._planned - self._answers.total()
        note = f"{unanswered} of {self._planned} command packets got no answer: the run did not reach them"
        return {"commands": {**self._answers, "unanswered": unanswered}, "notes": [note] if unanswered > 0 else []}
