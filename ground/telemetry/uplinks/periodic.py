"""What the uplinks for the onboard reference models share."""

import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.readings import Channel
from ground.scenario import Scenario
from ground.scenario.orbit import OrbitSettings

if TYPE_CHECKING:
    from ground.environment.surroundings import Environment


class PeriodicUplink:
    """Sends in the first frame of each `orbit.uplink_interval`, while readings wait on one of the tasks `served`."""

    def __init__(self, scenario: Scenario, served: Collection[str]) -> None:
        self._scenario = scenario
        self._sensors = [name for name, sensor in scenario.sensors.items() if sensor.supplier in served]
        self._interval_ns = round((scenario.orbit or OrbitSettings).uplink_interval * NANOSECONDS)
        self._last_interval = -1

    def is_needed(self, channels: Mapping[str, Channel]) -> bool:
        given = (channel.references for name in self._sensors if (channel := channels.get(name)))
        return any(references is None or np.isnan(references).any() for references in given)

    def _due(self, ticks_ns: Array) -> Array:
        intervals = np.append(self._last_interval, ticks_ns // self._interval_ns)
        self._last_interval = intervals[-1]
        return np.compress(intervals[1:] != intervals[:-1], ticks_ns)

    @functools.cached_property
    def _environment(self) -> "Environment":
        # Imported late, because a log that carries its own references needs none of it.
        from ground.environment.surroundings import environment_of

        return environment_of(self._scenario)
