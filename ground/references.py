"""The reference vectors that the onboard models stand for, worked out on the ground."""

from typing import TYPE_CHECKING

import numpy as np

from flightsw.records import Array
from flightsw.task import NANOSECONDS
from ground.errors import InputError

if TYPE_CHECKING:
    from ground.scenario import Scenario


def reference_vectors(scenario: "Scenario", task_name: str, time_ns: Array) -> Array:
    """Inertial vectors (n, 3) for a sensor whose `reference` is this task: the field in nT, or the Sun's direction."""
    from ground.orbit.environment import environment_of

    slot, t = scenario.load.slots[task_name], time_ns / NANOSECONDS
    if slot.type not in ("field", "sun"):
        raise InputError(f"the ground has no model of the reference vectors that the {task_name} task supplies")
    if not len(t):
        return np.zeros((0, 3))
    environment = environment_of(scenario)
    if slot.type == "field":
        return environment.field(t, slot.options.degree)
    return environment.sun(t, environment.path(t) if scenario.orbit else None)
