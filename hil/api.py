"""Runs from Python, with their results as arrays."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flightsw.core.computer import FlightComputer
from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames
from ground.data.readings import Source
from ground.data.tables import Table, join
from ground.logs.period import fitted
from ground.logs.reader import read_logs
from ground.logs.source import LogSource
from ground.scenario import Scenario
from hil.flying.runner import Route, fly, make_world


@dataclass(frozen=True)
class Result:
    """`estimates` and `truth` have the columns of the CSV files, and `summary` is `summary.json`.

    `errors` are truth less estimate: `attitude` is the whole angle, `attitude_x` to `_z` are about
    the body axes, and `nees` is the normalised estimation error squared.
    """

    estimates: Mapping[str, Array]
    truth: Mapping[str, Array]
    errors: Mapping[str, Array]
    summary: Mapping[str, Any]


class _Collector:
    def __init__(self) -> None:
        self.tables: list[tuple[Table, Table, Table]] = []

    def add(self, batch: FlownFrames) -> None:
        self.tables.append((batch.estimates, batch.truth, batch.errors))

    def joined(self, part: int) -> Table:
        table = join(tables[part] for tables in self.tables)
        return {"t": table.pop("time_ns") / NANOSECONDS, **table}


def _collect(scenario: Scenario, make_source: Callable[[Scenario], Source], link: str) -> Result:
    collector = _Collector()
    summary = fly(scenario, make_source, Route(link), [collector])
    return Result(collector.joined(0), collector.joined(1), collector.joined(2), summary)


def run(scenario: Scenario, *, link: str = "direct") -> Result:
    """Simulate the scenario. `link` is "direct", "udp", "tcp", or the URL of a flight computer."""
    return _collect(scenario, make_world, link)


def estimate(scenario: Scenario, logs: Sequence[str | os.PathLike[str]], *, link: str = "direct") -> Result:
    """Put recorded sensor logs through the flight computer."""
    paths = [logs] if isinstance(logs, str | os.PathLike) else logs
    scenario, log = fitted(scenario, read_logs(paths, scenario), load_is_fixed="://" in link)
    return _collect(scenario, lambda _: LogSource(log, scenario), link)


def boot(scenario: Scenario) -> FlightComputer:
    """A flight computer with the scenario's load, to step frame by frame."""
    return FlightComputer(scenario.load)
