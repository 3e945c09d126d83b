from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, logs_argument, output_options, scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario

_ALIGNED = "aligned.toml"
_RESIDUALS = "residuals.csv"


@click.command("align")
@scenario_argument
@logs_argument()
@click.option(
    "--method",
    type=click.Choice(["batch", "kalman", "two-stage"]),
    help="Default: two-stage, or batch if the logs have no gyro.",
)
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], method: str | None, output: Output) -> None:
    """Estimate the sensors' misalignments from logs, and print corrected mounts."""
    from ground.analysis.alignment.solve import align
    from ground.analysis.alignment.summary import residual_table, summarise
    from ground.data.tables import csv_header, csv_rows
    from ground.logs.positions import with_track
    from ground.logs.reader import read_logs
    from ground.report.alignment import describe_alignment, mounts_toml

    scenario, log = with_track(scenario, read_logs(logs, scenario))
    folder = output.folder("align", method, scenario.toml(), *logs, files=(_ALIGNED, _RESIDUALS))
    alignment = align(scenario, log.channels, method)
    summary = {"scenario": scenario.name, **log.findings, **summarise(alignment)}
    summary["notes"] = [*log.findings.get("notes", ()), *summary["notes"]]
    if folder:
        residuals = residual_table(alignment)
        columns = [name for name in residuals if name != "time_ns"]
        flags = [name for name in columns if name.endswith("_used")]
        folder.write("scenario.toml", scenario.toml())
        folder.write(_ALIGNED, f'extends = "scenario.toml"\n\n{mounts_toml(summary)}\n')
        folder.write(_RESIDUALS, csv_header(columns) + csv_rows(residuals, columns, integers=flags))
        folder.write_summary(summary)
    output.show(summary, describe_alignment)
