import contextlib
import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ground.data.errors import RunError
from hil.cli.options import Output, logs_argument, optimise_option, output_options, scenario_argument
from hil.export.targets import TARGETS

if TYPE_CHECKING:
    from ground.data.flown_frames import Observer
    from ground.data.readings import Source
    from ground.scenario import Scenario
    from hil.studies.timing.measure import MakeSource

_HISTOGRAM, _SCHEDULE = "histogram.svg", "schedule.svg"
_Result = tuple[dict[str, Any], Callable[[dict[str, Any]], str], Callable[[], dict[str, Any]]]
"""The summary, how to print it, and how to draw its files."""


def _hertz(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    """A bare number is MHz, unless it is too large for that."""
    if text is None:
        return None
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d)?)\s*([kmg]?)(hz)?\s*", text.lower())
    if not (found and float(found[1]) > 0):
        raise click.BadParameter(f"{text!r} is not a frequency, such as 168MHz")
    bare = 1e6 if not found[3] and float(found[1]) < 1e5 else 1.0
    return float(found[1]) * {"k": 1e3, "m": 1e6, "g": 1e9}.get(found[2], bare)


@click.command("timing")
@scenario_argument
@logs_argument(required=False)
@click.option(
    "--repeats", type=click.IntRange(1, 100), default=5, metavar="N", help="Time each frame N times. The default is 5."
)
@click.option(
    "--target",
    type=click.Choice([name for name, target in TARGETS.items() if target.cycles]),
    help="Count the instructions of the export for this processor, and do not time this host.",
)
@optimise_option
@click.option("--clock", callback=_hertz, metavar="RATE", help="Give the target's times at this clock, such as 168MHz.")
@click.option(
    "--baseline", metavar="FILE", type=click.Path(path_type=Path), help="Exit with 1 if slower than this result."
)
@click.option(
    "--tolerance",
    type=click.FloatRange(min=0),
    metavar="SHARE",
    help="Allow this much growth over --baseline. The default is 0.5, or 0 with --target.",
)
@output_options
def command(
    scenario: "Scenario",
    logs: tuple[Path, ...],
    repeats: int,
    target: str | None,
    optimise: str,
    clock: float | None,
    baseline: Path | None,
    tolerance: float | None,
    output: Output,
) -> None:
    """Measure each task's time and the schedule's load, in a simulation or on logs."""
    from ground.logs.period import fitted
    from ground.logs.reader import read_logs
    from ground.logs.source import LogSource
    from hil.flying.runner import make_world
    from hil.operations.progress import Progress

    if tolerance is not None and not math.isfinite(tolerance):
        raise click.UsageError(f"--tolerance must be a finite number, not {tolerance}")
    if clock and not target:
        raise click.UsageError("--clock is a target's, so it needs --target")
    output = dataclasses.replace(
        output, reads=(baseline / "summary.json" if baseline.is_dir() else baseline,) if baseline else ()
    )
    scenario, log = fitted(scenario, read_logs(logs, scenario)) if logs else (scenario, None)
    inputs = ("timing", scenario.toml(), *scenario.plugins.files, *logs, *filter(None, [target]))
    folder, progress = output.folder(*inputs, files=() if target else (_HISTOGRAM, _SCHEDULE)), Progress("frames")

    def make_source(scenario: "Scenario") -> "Source":
        source = LogSource(log, scenario) if log else make_world(scenario)
        progress.total = source.frame_count and (progress.total or 0) + source.frame_count
        return source

    with contextlib.closing(progress):
        if target:
            result = _count(scenario, make_source, progress, baseline, tolerance or 0.0, target, optimise, clock)
        else:
            result = _time(scenario, make_source, progress, baseline, 0.5 if tolerance is None else tolerance, repeats)
    summary, describe, draw = result
    if folder:
        folder.write_summary(summary)
        for name, content in {"scenario.toml": scenario.toml(), **draw()}.items():
            folder.write(name, content)
    output.show(summary, describe)
    changes = summary.get("baseline", {}).get("changes", ())
    if slower := dict.fromkeys(change["task"] or "the whole frame" for change in changes if change["regression"]):
        raise RunError(f"slower than the baseline {baseline}: {', '.join(slower)}")
    if target and (over := [name for name, row in summary["tasks"].items() if row["overruns"]]):
        raise RunError(f"over its budget of instructions: {', '.join(over)}")


def _time(
    scenario: "Scenario",
    make_source: "MakeSource",
    progress: "Observer",
    baseline: Path | None,
    tolerance: float,
    repeats: int,
) -> _Result:
    from ground.report.chart import to_svg
    from hil.studies.timing.baseline import read_baseline
    from hil.studies.timing.describe import describe
    from hil.studies.timing.measure import measure, measure_against
    from hil.studies.timing.plot import histogram_charts, schedule_charts

    if baseline:
        earlier = read_baseline(baseline, scenario.name)
        summary, profile = measure_against(scenario, make_source, repeats, earlier, tolerance, [progress])
    else:
        summary, profile = measure(scenario, make_source, repeats, [progress])
    centres, counts = profile.histograms()

    def draw() -> dict[str, Any]:
        return {
            _HISTOGRAM: to_svg(histogram_charts(summary, centres, counts)),
            _SCHEDULE: to_svg(schedule_charts(summary)),
        }

    return summary, lambda summary: describe(summary, centres, counts[""]), draw


def _count(
    scenario: "Scenario",
    make_source: "MakeSource",
    progress: "Observer",
    baseline: Path | None,
    tolerance: float,
    target: str,
    goal: str,
    clock: float | None,
) -> _Result:
    from hil.export.instructions import compare_counts, count_instructions, describe_counts, read_counted_baseline

    earlier = baseline and read_counted_baseline(baseline, scenario.name, target)
    summary = count_instructions(scenario, make_source, target, goal, clock, [progress])
    if earlier:
        summary["baseline"] = compare_counts(summary, earlier, tolerance)
    return summary, describe_counts, dict
