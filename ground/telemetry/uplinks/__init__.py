"""What the ground sends up besides readings: orbits, fits, star tables and commands.

Each module has `Uplink(scenario, task_name)`. It serves a simulated run and a log alike. It may also
observe the run, and have `findings()` for the summary.
"""

import importlib
from collections.abc import Iterable, Mapping
from typing import Final, Protocol

from flightsw.records import Array
from ground.data.readings import Channel
from ground.data.tables import Table
from ground.scenario import Scenario

UPLINK_OF_TASK: Final = {
    "commands": "commands",
    "upsets": "upsets",
    "orbit": "orbit",
    "sun": "sun",
    "star-identification": "stars",
}
"""The module that looks after each type of task."""


class Uplink(Protocol):
    def packets(self, ticks_ns: Array, estimates: Table) -> Iterable[Array]:
        """`packet_rows` for the frames that end at these times. Each goes in the first frame not before it.

        `estimates` are the latest to have come down: no rows, at first.
        """


def is_needed(uplink: Uplink, channels: Mapping[str, Channel]) -> bool:
    """False if the uplink has the method `is_needed`, and by that these readings can do without it."""
    return not hasattr(uplink, "is_needed") or bool(uplink.is_needed(channels))


def uplinks_for(scenario: Scenario) -> list[Uplink]:
    return [
        importlib.import_module(f"ground.telemetry.uplinks.{UPLINK_OF_TASK[slot.type]}").Uplink(scenario, name)
        for name, slot in sorted(scenario.load.slots.items())
        if slot.type in UPLINK_OF_TASK
    ]
