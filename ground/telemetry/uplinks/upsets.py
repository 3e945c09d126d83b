"""Send the bit flips that the scenario's memory faults call for."""

from collections.abc import Iterator

from flightsw.protocol.commands import UPSET
from flightsw.records import Array
from ground.data.tables import Table
from ground.scenario import Scenario
from ground.scenario.faults import seeded
from ground.telemetry.packets import packet_rows


class Uplink:
    def __init__(self, scenario: Scenario, task_name: str) -> None:
        self._faults = seeded(scenario.faults, ("upset",), scenario.seed)
        self._bits = 8 * scenario.load.arena.size

    def packets(self, ticks_ns: Array, estimates: Table) -> Iterator[Array]:
        for fault, random in self._faults:
            exposed = ticks_ns[fault.covers(ticks_ns)]
            chance, place = random.random((len(exposed), 2)).T
            hit = chance < fault.rate
            yield packet_rows(UPSET, exposed[hit], bit=place[hit] * self._bits)
