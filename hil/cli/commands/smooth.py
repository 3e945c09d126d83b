from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, logs_argument, output_options, scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario

_ROWS_AT_ONCE = 10_000


@click.command("smooth")
@scenario_argument
@logs_argument()
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], output: Output) -> None:
    """Fit the attitude to whole logs by minimum model error."""
    from ground.analysis.smoothing.smoother import smooth
    from ground.data.tables import csv_header, csv_rows, length, select
    from ground.logs.positions import with_track
    from ground.logs.reader import read_logs
    from ground.report.smoothing import describe

    scenario, log = with_track(scenario, read_logs(logs, scenario))
    folder = output.folder("smooth", scenario.toml(), *logs, files=("estimates.csv",))
    result = smooth(scenario, log.channels)
    summary = log.findings | result.summary | {"notes": [*log.findings.get("notes", ()), *result.summary["notes"]]}
    if folder:
        columns = [name for name in result.estimates if name != "time_ns"]
        folder.write_summary(summary | {"status": "incomplete"})
        folder.write("scenario.toml", scenario.toml())
        folder.append("estimates.csv", csv_header(columns))
        for first in range(0, length(result.estimates), _ROWS_AT_ONCE):
            rows = select(result.estimates, slice(first, first + _ROWS_AT_ONCE))
            folder.append("estimates.csv", csv_rows(rows, columns))
        folder.close()
        folder.write_summary(summary)
    output.show(summary, describe)
