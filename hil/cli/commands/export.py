import dataclasses
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, optimise_option, output_options, scenario_argument
from hil.export.targets import FMU, TARGETS

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("export")
@scenario_argument
@click.option(
    "--target",
    type=click.Choice([*TARGETS, FMU]),
    default="host",
    help="Generate code for this processor, or write an FMI 2.0 co-simulation unit. The default is host.",
)
@optimise_option
@output_options
def command(scenario: "Scenario", target: str, optimise: str, output: Output) -> None:
    """Write an object file, its C headers and examples.

    Without --out they go to export/SCENARIO-TARGET.
    """
    from hil.export.bundle import describe
    from hil.operations.firmware import export_to

    summary, path = export_to(scenario, target, optimise, output)
    dataclasses.replace(output, path=path).show(summary, describe)
