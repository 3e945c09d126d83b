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
    help="Use this method. The default is two-stage, or batch if the logs have no gyro.",
)
@strict_option
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], method: str | None, output: Output) -> None:
    """Find the sensors' mounts and calibrations from logs."""
    from hil.operations.fit import align_to

    fitted = align_to(scenario, logs, method, output)
    output.show(fitted.summary, fitted.describe)
