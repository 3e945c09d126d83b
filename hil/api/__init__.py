"""Runs from Python. `front_door` has the commands as functions, and these are their short forms under `hil`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hil.api import front_door

if TYPE_CHECKING:
    from flightsw.core.computer import FlightComputer
    from ground.scenario import Scenario
    from hil.api.results import Result


def run(scenario: "Scenario", *, link: str = "direct") -> "Result":
    """Simulate the scenario. `link` is "direct", "udp", "tcp", or the URL of a flight computer."""
    return front_door.run(scenario, link=link)


def estimate(scenario: "Scenario", logs: Sequence[str | os.PathLike[str]], *, link: str = "direct") -> "Result":
    """Put recorded sensor logs through the flight computer."""
    return front_door.estimate(scenario, logs, link=link)


def boot(scenario: "Scenario") -> "FlightComputer":
    """A flight computer with the scenario's load, to step frame by frame."""
    from flightsw.core.computer import FlightComputer

    return FlightComputer(scenario.load)
