"""`run` and `estimate`: one flight, on a simulated world or on logs."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ground.analysis.calibration import further_states
from ground.data.flown_frames import Observer
from ground.data.readings import Source
from ground.files.unpack import Log
from ground.logs.period import fitted
from ground.logs.reader import SensorLog, read_logs
from ground.logs.source import LogSource
from ground.scenario import Scenario
from hil.flying.runner import Route, fly, make_world
from hil.operations.destination import Destination
from hil.recording.outputs import CALIBRATED, RECORDING, REPORT, STARTING_POINT
from hil.recording.recorder import Recorder
from hil.recording.table_files import table_name


@dataclass(frozen=True)
class Flight:
    """What is to be flown. With no `logs`, that is the scenario's own world."""

    scenario: Scenario
    logs: Sequence[Log] = ()
    log: SensorLog | None = None

    def source(self, scenario: Scenario) -> Source:
        return LogSource(self.log, scenario) if self.log else make_world(scenario)


def plan_flight(scenario: Scenario, logs: Sequence[Log], route: Route) -> Flight:
    """Logs may give the scenario its orbit and its period."""
    if not logs:
        return Flight(scenario)
    scenario, log = fitted(scenario, read_logs(logs, scenario), bool(route.resume) or "://" in route.link)
    return Flight(scenario, logs, log)


def users_code(scenario: Scenario) -> list[object]:
    """What results depend on: the plug-ins' files, and the code of classes that have none."""
    steps = (task.step for task in scenario.load.tasks.values() if scenario.plugins.pickled)
    return [*scenario.plugins.files, *(getattr(step, "digest", None) for step in steps)]


def _recorder(flight: Flight, route: Route, destination: Destination) -> Recorder | None:
    if destination.path is None:
        return None
    scenario, logs = flight.scenario, flight.logs
    catalogues = (getattr(sensor, "catalogue_file", None) for sensor in scenario.sensors.values())
    # A bench, and a run in real time, never give the same results twice.
    unique = os.urandom(8) if route.speed or "://" in route.link else None
    inputs = (scenario.toml(), *users_code(scenario), *map(Path, filter(None, catalogues)), *logs, route.resume)
    files = [table_name(stem, scenario) for stem in ("estimates", *(() if logs else ("truth", "sensors")))]
    files += [REPORT, RECORDING, *((STARTING_POINT,) if route.resume else ())]
    files += [CALIBRATED] * bool(further_states(scenario))
    folder = destination.folder("fly", *inputs, unique, files=tuple(files))
    return Recorder(folder, scenario, simulated=not logs) if folder else None


def fly_to(
    flight: Flight, route: Route, destination: Destination, observers: Sequence[Observer] = ()
) -> dict[str, Any]:
    """Returns the summary. `RunFailed` has that of a run which stopped early."""
    recorder = _recorder(flight, route, destination)
    destination = dataclasses.replace(destination, quiet=True) if route.watch else destination
    with contextlib.closing(destination.progress("frames")) as progress:

        def counted(scenario: Scenario) -> Source:
            source = flight.source(scenario)
            progress.total = source.frame_count
            return source

        return fly(flight.scenario, counted, route, [progress, *observers], recorder)
