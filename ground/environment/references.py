"""The reference vectors that the onboard models stand for, worked out on the ground."""

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import Photodiodes, VectorSensor
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.readings import Channel
from ground.scenario import Scenario


def reference_vectors(scenario: Scenario, task_name: str, time_ns: Array) -> Array:
    """Inertial vectors (n, 3) for a sensor whose `reference` is this task: the field in nT, or the Sun's direction."""
    from ground.environment.surroundings import environment_of

    slot, t = scenario.load.slots[task_name], time_ns / NANOSECONDS
    if slot.type not in ("field", "sun"):
        raise InputError(f"the ground has no model of the reference vectors that the {task_name} task supplies")
    if not len(t):
        return np.zeros((0, 3))
    environment = environment_of(scenario)
    if slot.type == "field":
        return environment.field(t, slot.options.degree)
    return environment.sun(t, environment.path(t) if scenario.orbit or scenario.track else None)


def with_references(scenario: Scenario, name: str, channel: Channel) -> Channel:
    """A vector sensor's or photodiodes' readings, with the scenario's model wherever the log has no reference."""
    sensor = scenario.sensors[name]
    if not isinstance(sensor, VectorSensor | Photodiodes):
        return Channel(channel.time_ns, channel.values)
    if channel.references is not None and not np.isnan(channel.references[:, 0]).any():
        return Channel(channel.time_ns, channel.values, channel.references)
    references = np.full((len(channel), 3), np.nan) if channel.references is None else channel.references.copy()
    bare = np.isnan(references).all(axis=1)
    if isinstance(sensor.reference, tuple):
        references[bare] = sensor.reference
    elif sensor.reference is not None and bare.any():
        references[bare] = reference_vectors(scenario, sensor.reference, channel.time_ns[bare])
    elif bare.all():
        columns = ", ".join(sensor.reference_columns(name))
        raise InputError(f"{name} has no reference vector: set sensors.{name}.reference, or give the columns {columns}")
    return Channel(channel.time_ns, channel.values, references)
