"""`compare`: each estimator on the same data."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ground.data.errors import InputError
from ground.data.flown_frames import Observer
from ground.data.readings import Source
from ground.files.unpack import Log
from ground.report.chart import to_png
from ground.report.comparison import comparison_charts, comparison_page
from ground.scenario import Scenario, vary
from hil.flying.runner import Route
from hil.operations.destination import Destination
from hil.operations.flight import plan_flight, users_code
from hil.recording.outputs import REPORT, SCENARIO
from hil.studies.compare import Comparison, compare, variants
from hil.studies.sweeps import Sweeps

_PLOT = "compare.png"


def compare_to(
    scenario: Scenario,
    logs: Sequence[Log],
    sweeps: Sweeps,
    destination: Destination,
    observers_of: Callable[[str, Scenario], Sequence[Observer]] = lambda name, scenario: (),
) -> Comparison:
    """`observers_of` is asked once for each row, with its name."""
    if not logs and scenario.truth is None:
        raise InputError(f"the scenario {scenario.name} has no [truth] to simulate: name its logs after it")
    rows, flight = len(variants(scenario, sweeps)), plan_flight(scenario, logs, Route())
    if sweeps and any(isinstance(log, Path) and not (log.is_file() or log.is_dir()) for log in logs):
        raise InputError("--sweep reads the logs once for each value, so they must be files, and not a pipe")
    given, scenario = scenario, flight.scenario
    inputs = (scenario.toml(), *users_code(scenario), *logs, *sweeps)
    folder = destination.folder("compare", *inputs, files=(_PLOT, REPORT))
    with contextlib.closing(destination.progress("frames")) as progress:

        def read_again(fitted: Scenario, settings: dict[str, Any]) -> Scenario:
            """A swept key may change what a log's columns mean."""
            nonlocal flight
            flight = plan_flight(vary(given, settings), logs, Route())
            return flight.scenario

        def counted(varied: Scenario) -> Source:
            source = flight.source(varied)
            progress.total = source.frame_count and source.frame_count * rows
            return source

        def observers(name: str, varied: Scenario) -> list[Observer]:
            return [progress, *observers_of(name, varied)]

        comparison = compare(scenario, counted, not logs, observers, sweeps, read_again if sweeps else vary)
    if folder:
        charts = comparison_charts(comparison.summary, comparison.curves)
        folder.write_summary(comparison.summary)
        folder.write(SCENARIO, scenario.toml())
        folder.write(_PLOT, to_png(charts))
        folder.write(REPORT, comparison_page(comparison.summary, charts))
    return comparison
