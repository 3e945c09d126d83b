"""The inertial vectors that a log leaves out."""

import numpy as np

from flightsw.sensors import VectorSensor
from ground.errors import InputError
from ground.readings import Channel, reference_columns
from ground.scenario import Scenario


def with_references(scenario: Scenario, name: str, channel: Channel) -> Channel:
    """A vector sensor's readings, with the scenario's model wherever the log has no reference."""
    sensor = scenario.sensors[name]
    if not isinstance(sensor, VectorSensor):
        return Channel(channel.time_ns, channel.values)
    references = np.full_like(channel.values, np.nan) if channel.references is None else channel.references.copy()
    bare = np.isnan(references).all(axis=1)
    if isinstance(sensor.reference, tuple):
        references[bare] = sensor.reference
    elif sensor.reference is not None and bare.any():
        from ground.references import reference_vectors

        references[bare] = reference_vectors(scenario, sensor.reference, channel.time_ns[bare])
    elif bare.all():
        columns = ", ".join(reference_columns(name))
        raise InputError(f"{name} has no reference vector: set sensors.{name}.reference, or give the columns {columns}")
    return Channel(channel.time_ns, channel.values, references)
