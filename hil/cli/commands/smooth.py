from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, logs_argument, output_options, scenario_argument, strict_option

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("smooth")
@scenario_argument
@logs_argument()
@strict_option
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], output: Output) -> None:
    """Fit the attitude to whole logs, with hindsight."""
    from ground.logs.reader import read_logs
    from hil.studies.fits import SMOOTH_FILES, smooth_log

    log = read_logs(logs, scenario)
    folder = output.folder("smooth", scenario.toml(), *logs, files=SMOOTH_FILES)
    fitted = smooth_log(scenario, log)
    if folder:
        fitted.write(folder)
    output.show(fitted.summary, fitted.describe)
