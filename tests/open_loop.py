"""The rigid world with no flight computer."""

import numpy as np

from ground.data.readings import NO_READING
from ground.data.tables import join
from hil.flying.runner import make_world


def flown_under(scenario, **commanded):
    """The truth, and each device's readings, NaN in a frame with none. An actuator's commands have a row a frame."""
    tables, readings, names = [], [], list(scenario.sensors)
    for segment in make_world(scenario).segments():
        for row, frame in enumerate(segment.frames):
            commands, values, stamps = np.zeros((8, 8)), np.zeros((8, 8)), np.full(8, NO_READING)
            for name, rows in commanded.items():
                commands[names.index(name), : rows.shape[1]] = rows[frame]
            assert segment.plant.step(segment.plant.memory, row, commands, values, stamps)
            readings.append(np.where(stamps[:, None] == NO_READING, np.nan, values))
        tables.append(segment.truth)
    readings, sensors = np.array(readings), enumerate(scenario.sensors.items())
    return join(tables), {key: readings[:, i, : sensor.value_count] for i, (key, sensor) in sensors}
