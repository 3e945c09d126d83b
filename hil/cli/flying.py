"""What `run` and `estimate` share."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from ground.analysis.calibration import further_states
from ground.data.readings import Source
from ground.report.text import describe
from ground.scenario import Scenario
from hil.cli.options import Output
from hil.cli.progress import Progress
from hil.flying.runner import Route, RunFailed, fly
from hil.recording.outputs import CALIBRATED, RECORDING, STARTING_POINT
from hil.recording.recorder import Recorder


def fly_and_show(
    scenario: Scenario,
    make_source: Callable[[Scenario], Source],
    route: Route,
    output: Output,
    logs: tuple[object, ...] = (),
) -> None:
    catalogues = (getattr(sensor, "catalogue_file", None) for sensor in scenario.sensors.values())
    # A bench, and a run in real time, never give the same results twice.
    unique = os.urandom(8) if route.speed or "://" in route.link else None
    inputs = (scenario.toml(), *scenario.plugins.files, *map(Path, filter(None, catalogues)), *logs, route.resume)
    files = ["estimates.csv", "report.html", RECORDING]
    files += [*(() if logs else ("truth.csv", "sensors.csv")), *((STARTING_POINT,) if route.resume else ())]
    files += [CALIBRATED] * bool(further_states(scenario))
    folder = output.folder("fly", *inputs, unique, files=tuple(files))
    recorder = Recorder(folder, scenario, simulated=not logs) if folder else None
    progress = Progress("frames")

    def counted(scenario: Scenario) -> Source:
        source = make_source(scenario)
        progress.total = source.frame_count
        return source

    try:
        with contextlib.closing(progress):
            summary = fly(scenario, counted, route, [progress], recorder)
    except RunFailed as failure:
        output.show(failure.summary, describe)
        raise
    output.show(summary, describe)
