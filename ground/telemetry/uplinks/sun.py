"""Send fits of the Sun's apparent path, each good for a day."""

from collections.abc import Iterator

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from flightsw.services.sun import SUN_FIT
from ground.data.tables import Table
from ground.scenario import Scenario
from ground.telemetry.packets import packet_rows
from ground.telemetry.uplinks.periodic import PeriodicUplink

_HALF_DAY = 43_200.0


class Uplink(PeriodicUplink):
    def __init__(self, scenario: Scenario, task_name: str) -> None:
        super().__init__(scenario, (task_name,))

    def packets(self, ticks_ns: Array, estimates: Table) -> Iterator[Array]:
        time_ns = self._due(ticks_ns)
        if not len(time_ns):
            return
        t = np.add.outer(_HALF_DAY * np.arange(3), time_ns / NANOSECONDS)
        now, midway, last = self._environment.sky.sun(t.ravel()).reshape(3, -1, 3)
        acceleration = (now - 2 * midway + last) / _HALF_DAY**2
        velocity = (midway - now) / _HALF_DAY - acceleration * _HALF_DAY / 2
        yield packet_rows(SUN_FIT, time_ns, position=now, velocity=velocity, acceleration=acceleration)
