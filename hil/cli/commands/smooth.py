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
    from hil.operations.fit import smooth_to

    fitted = smooth_to(scenario, logs, output)
    output.show(fitted.summary, fitted.describe)
