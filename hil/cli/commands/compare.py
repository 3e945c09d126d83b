import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, logs_argument, output_options, scenario_argument, strict_option

if TYPE_CHECKING:
    from ground.scenario import Scenario

_PLOT = "compare.png"


@click.command("compare")
@scenario_argument
@logs_argument(required=False)
@strict_option
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], output: Output) -> None:
    """Fly each estimator on the same data: a table, and with --out a plot.

    The data are simulated, unless logs are given.
    """
    from ground.data.errors import InputError, RunError
    from ground.data.readings import Source
    from ground.logs.period import fitted
    from ground.logs.reader import read_logs
    from ground.logs.source import LogSource
    from ground.report.chart import to_png
    from ground.report.comparison import comparison_charts, describe_comparison
    from hil.cli.progress import Progress
    from hil.flying.runner import make_world
    from hil.studies.compare import compare

    if not logs and scenario.truth is None:
        raise InputError(f"the scenario {scenario.name} has no [truth] to simulate: name its logs after it")
    scenario, log = fitted(scenario, read_logs(logs, scenario)) if logs else (scenario, None)
    folder = output.folder("compare", scenario.toml(), *scenario.plugins.files, *logs, files=(_PLOT,))
    progress = Progress("frames")

    def make_source(varied: "Scenario") -> Source:
        source = LogSource(log, varied) if log else make_world(varied)
        progress.total = source.frame_count and source.frame_count * len(scenario.estimators)
        return source

    with contextlib.closing(progress):
        comparison = compare(scenario, make_source, log is None, [progress])
    if folder:
        folder.write_summary(comparison.summary)
        folder.write("scenario.toml", scenario.toml())
        folder.write(_PLOT, to_png(comparison_charts(comparison.summary, comparison.curves)))
    output.show(comparison.summary, describe_comparison)
    if failed := comparison.failed:
        raise RunError(f"{', '.join(failed)} did not finish")
