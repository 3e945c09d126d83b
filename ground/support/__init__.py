"""What the ground sends up besides readings: orbits, fits, star tables and commands.

Each module has `Support(scenario, task_name)`. It serves a simulated run and a log alike. It may also
observe the run, and have `findings()` for the summary.
"""

import importlib
from collections.abc import Iterable, Mapping
from typing import Final, Protocol

from flightsw.records import Array
from ground.readings import Channel
from ground.scenario import Scenario
from ground.tables import Table

SUPPORTED_TASKS: Final = {
    "commands": "commands",
    "upsets": "upsets",
    "orbit": "orbit",
    "sun": "sun",
    "star-identification": "stars",
}
"""The module that looks after each type of task."""


class Support(Protocol):
    def uplinks(self, ticks_ns: Array, estimates: Table) -> Iterable[Array]:
        """`packet_rows` for the frames that end at these times. Each goes in the first frame not before it.

        `estimates` are the latest to have come down: no rows, at first.
        """


def is_needed(support: Support, channels: Mapping[str, Channel]) -> bool:
    """False if the support has the method `is_needed`, and by that these readings can do without it."""
    return not hasattr(support, "is_needed") or bool(support.is_needed(channels))


def supports_for(scenario: Scenario) -> list[Support]:
    return [
        importlib.import_module(f"ground.support.{SUPPORTED_TASKS[slot.type]}").Support(scenario, name)
        for name, slot in sorted(scenario.load.slots.items())
        if slot.type in SUPPORTED_TASKS
    ]
