"""What `run` and `estimate` share."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

from ground.data.readings import Source
from ground.report.text import describe
from ground.scenario import Scenario
from hil.cli.options import Output
from hil.cli.progress import Progress
from hil.flying.runner import Route, RunFailed, fly
from hil.recording.outputs import STARTING_POINT
from hil.recording.recorder import Recorder


def fly_and_show(
    scenario: Scenario,
    make_source: Callable[[Scenario], Source],
    route: Route,
    output: Output,
    logs: tuple[object, ...] = (),
) -> None:
    catalogues = (getattr(sensor, "catalogue_file", None) for sensor in scenario.sensors.values())
    # No two real-time runs give the same results.
    inputs = (
        scenario.toml(),
        *map(Path, (*scenario.plugins.paths, *filter(None, catalogues))),
        *logs,
        route.resume,
        route.speed and time.time(),
    )
    folder = output.folder("fly", *inputs, files=(STARTING_POINT,))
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
