from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, logs_argument, output_options, scenario_argument, strict_option

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("compare")
@scenario_argument
@logs_argument(required=False)
@click.option("--sweep", "sweeps", metavar="KEY=A,B,...", multiple=True, help="Compare these values, not estimators.")
@strict_option
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], sweeps: tuple[str, ...], output: Output) -> None:
    """Fly each estimator on the same data, and set them side by side.

    The data are simulated, unless logs are given. To see what single precision costs, add
    --sweep flight.precision=double,single.
    """
    from ground.data.errors import RunError
    from ground.report.comparison import describe_comparison
    from hil.operations.comparison import compare_to
    from hil.studies.sweeps import parse_sweep

    comparison = compare_to(scenario, logs, [parse_sweep(sweep) for sweep in sweeps], output)
    output.show(comparison.summary, describe_comparison)
    if failed := comparison.failed:
        raise RunError(f"{', '.join(failed)} did not finish")
