import contextlib
import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ground.data.errors import RunError
from hil.cli.options import Output, logs_argument, output_options, scenario_argument

if TYPE_CHECKING:
    from ground.data.readings import Source
    from ground.scenario import Scenario

_HISTOGRAM, _SCHEDULE = "histogram.svg", "schedule.svg"


@click.command("timing")
@scenario_argument
@logs_argument(required=False)
@click.option("--repeats", type=click.IntRange(1, 100), default=5, metavar="N", help="Of each frame. Default: 5.")
@click.option("--baseline", metavar="FILE", type=click.Path(path_type=Path), help="Exit 1 if slower than this result.")
@click.option(
    "--tolerance", type=click.FloatRange(min=0), default=0.5, metavar="SHARE", help="For --baseline. Default: 0.5."
)
@output_options
def command(
    scenario: "Scenario", logs: tuple[Path, ...], repeats: int, baseline: Path | None, tolerance: float, output: Output
) -> None:
    """Measure each task's time and the schedule's load, in a simulation or on logs."""
    from ground.logs.period import fitted
    from ground.logs.reader import read_logs
    from ground.logs.source import LogSource
    from ground.report.chart import to_svg
    from hil.cli.progress import Progress
    from hil.flying.runner import make_world
    from hil.studies.timing.baseline import read_baseline
    from hil.studies.timing.describe import describe
    from hil.studies.timing.measure import measure, measure_against
    from hil.studies.timing.plot import histogram_charts, schedule_charts

    if not math.isfinite(tolerance):
        raise click.UsageError(f"--tolerance must be a finite number, not {tolerance}")
    earlier = baseline and read_baseline(baseline, scenario.name)
    output = dataclasses.replace(
        output, reads=(baseline / "summary.json" if baseline.is_dir() else baseline,) if baseline else ()
    )
    scenario, log = fitted(scenario, read_logs(logs, scenario)) if logs else (scenario, None)
    inputs = ("timing", scenario.toml(), *scenario.plugins.files, *logs)
    folder, progress = output.folder(*inputs, files=(_HISTOGRAM, _SCHEDULE)), Progress("frames")

    def make_source(scenario: "Scenario") -> "Source":
        source = LogSource(log, scenario) if log else make_world(scenario)
        progress.total = source.frame_count and (progress.total or 0) + source.frame_count
        return source

    with contextlib.closing(progress):
        if earlier:
            summary, profile = measure_against(scenario, make_source, repeats, earlier, tolerance, [progress])
        else:
            summary, profile = measure(scenario, make_source, repeats, [progress])
    centres, counts = profile.histograms()
    if folder:
        folder.write_summary(summary)
        folder.write("scenario.toml", scenario.toml())
        folder.write(_HISTOGRAM, to_svg(histogram_charts(summary, centres, counts)))
        folder.write(_SCHEDULE, to_svg(schedule_charts(summary)))
    output.show(summary, lambda summary: describe(summary, centres, counts[""]))
    if earlier and summary["baseline"]["regressions"]:
        slower = dict.fromkeys(
            c["task"] or "the whole frame" for c in summary["baseline"]["changes"] if c["regression"]
        )
        raise RunError(f"slower than the baseline {baseline}: {', '.join(slower)}")
