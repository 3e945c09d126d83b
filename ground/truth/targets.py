"""Where the spacecraft ought to point, from the true orbit and Sun: what `pointing_error` is measured from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.rotations import Rotation
from ground.environment.surroundings import environment_of
from ground.scenario import Scenario, vary

_NO_TURN = (0.0, 0.0, 0.0, 1.0)
_NORTH = np.array([0.0, 0.0, 1.0])


def axes_with(y: Array, z: Array) -> Array:
    """As columns, the axes that have y along one vector, and z as near as can be to the other."""
    x = np.cross(y, z)
    axes = np.stack([x, y, np.cross(x, y)], axis=-1)
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _guidance(scenario: Scenario) -> tuple[str, Any]:
    options = (slot.options for slot in scenario.load.slots.values() if slot.type == "guidance")
    return next(((each.target, each.attitude) for each in options), ("nadir", _NO_TURN))


def _choices(scenario: Scenario) -> Iterator[tuple[int, str, Any]]:
    """From each time on, the target and the attitude in its axes. A command to guidance outlasts its settings."""
    commanded = False
    yield 0, *_guidance(scenario)
    for command in sorted(scenario.commands, key=lambda command: command.at):
        at_ns, values = round(command.at * NANOSECONDS), command.values or {}
        if command.command == "target":
            commanded, attitude = True, values.get("attitude", ())
            yield at_ns, values["target"], attitude if any(attitude) else _NO_TURN
        elif command.command == "set" and not commanded:
            scenario = vary(scenario, command.settings)
            yield at_ns, *_guidance(scenario)


class Targets:
    def __init__(self, scenario: Scenario) -> None:
        self._environment, self._choices = environment_of(scenario), list(_choices(scenario))

    def axes(self, time_ns: Array, states: Array) -> Array:
        """The body's axes as they should be, as columns, at these times and states of the orbit."""
        wanted = np.empty((len(time_ns), 3, 3))
        chosen = np.searchsorted([at_ns for at_ns, _, _ in self._choices], time_ns, side="right") - 1
        for number in np.unique(chosen):
            (_, target, attitude), rows = self._choices[number], chosen == number
            position, velocity, axes = states[rows, :3], states[rows, 3:], np.eye(3)
            if target == "nadir":
                axes = axes_with(np.cross(velocity, position), -position)
            elif target == "sun":
                axes = axes_with(self._environment.sun(time_ns[rows] / NANOSECONDS, states[rows]), _NORTH)
            wanted[rows] = (axes.reshape(-1, 3) @ Rotation.from_quat(attitude).as_matrix()).reshape(-1, 3, 3)
        return wanted
