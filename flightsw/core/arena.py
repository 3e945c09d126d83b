"""Where everything lies in the flight computer's memory, and what it costs in words.

| each task's settings | bus (config first) | sections | each task's state | spare table |
'------- the parameter table -------'
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.checks import LoadError
from flightsw.core.task import Task
from flightsw.protocol.crc import TABLES
from flightsw.records import Layout, record_at, round_up

WORD_BYTES: Final = 4
# The deepest built-in load takes about 4,700 bytes on 32-bit ARM, and libm needs some on top.
STACK_WORDS: Final = 1408
_ALIGNMENT = 8
_BUS_PARTS = {
    "config": "sensor table and schedule",
    "readings": "readings ring",
    "uplink": "uplink buffer",
    "downlink": "downlink buffer",
}


@dataclass(frozen=True)
class Block:
    at: int
    layout: Layout

    @property
    def stop(self) -> int:
        return self.at + round_up(self.layout.itemsize, _ALIGNMENT)


class BudgetError(LoadError):
    """The load needs more words than the budget has."""

    def __init__(self, blocks: Mapping[str, int], budget_words: int) -> None:
        used = sum(blocks.values())
        rows = "".join(f"\n  {words:>7,}  {name}" for name, words in blocks.items())
        super().__init__(
            f"the load needs {used:,} words but flight.memory_words is {budget_words:,}: "
            f"a shortfall of {used - budget_words} words{rows}"
        )


class ArenaMap:
    """Offsets of the blocks, in bytes from the start of the arena."""

    def __init__(self, bus: Layout, tasks: Mapping[str, Task]) -> None:
        self.size = 0
        self.settings = {name: self._place(task.settings.dtype) for name, task in tasks.items()}
        self.bus = self._place(bus)
        self.table_bytes = self.bus.at + bus["config"].itemsize
        provided = {name: content for task in tasks.values() for name, content in task.provides.items()}
        self.sections = {name: self._place(content.dtype) for name, content in provided.items()}
        self.states = {name: self._place(task.state) for name, task in tasks.items()}
        self.spare = self._place(np.dtype(("u1", self.table_bytes)))

    def _place(self, layout: Layout) -> Block:
        block = Block(self.size, layout)
        self.size = block.stop
        return block

    def bus_seen_with(self, sections: list[str]) -> Layout:
        """The bus with only these sections, so that a task's code does not depend on the others."""
        fields = {name: field[:2] for name, field in (self.bus.layout.fields or {}).items()}
        fields |= {name: (self.sections[name].layout, self.sections[name].at - self.bus.at) for name in sections}
        stop = max([self.bus.stop, *(self.sections[name].stop for name in sections)])
        return record_at(fields, stop - self.bus.at)

    def words(self) -> dict[str, int]:
        """Everything that a frame touches. Constants and the stack are charged, though outside the arena."""
        sizes = {label: self.bus.layout[name].itemsize for name, label in _BUS_PARTS.items()}
        sizes["bus"] = self.bus.stop - self.bus.at - sum(sizes.values())
        sizes |= {f"{name} (shared)": block.stop - block.at for name, block in self.sections.items()}
        for name, state in self.states.items():
            sizes[name] = state.stop - state.at + self.settings[name].stop - self.settings[name].at
        sizes["spare parameter table"] = self.table_bytes
        sizes["CRC table"] = TABLES.nbytes
        sizes["stack reserve"] = STACK_WORDS * WORD_BYTES
        return {name: size // WORD_BYTES for name, size in sizes.items()}
