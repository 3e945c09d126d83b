from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, logs_argument, output_options, scenario_argument, strict_option

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("align")
@scenario_argument
@logs_argument()
@click.option(
    "--method",
    type=click.Choice(["batch", "kalman", "two-stage"]),
    help="Default: two-stage, or batch if the logs have no gyro.",
)
@strict_option
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], method: str | None, output: Output) -> None:
    """Estimate the sensors' misalignments from logs, and print corrected mounts and calibrations."""
    from ground.logs.reader import read_logs
    from hil.studies.fits import ALIGN_FILES, align_log

    log = read_logs(logs, scenario)
    folder = output.folder("align", method, scenario.toml(), *logs, files=ALIGN_FILES)
    fitted = align_log(scenario, log, method)
    if folder:
        fitted.write(folder)
    output.show(fitted.summary, fitted.describe)
