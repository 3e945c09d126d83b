from typing import TYPE_CHECKING

import click

from hil.cli.options import scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("xtce")
@scenario_argument
def command(scenario: "Scenario") -> None:
    """Print the packet dictionary, for Yamcs and other ground tools."""
    from ground.telemetry.xtce import xtce

    click.echo(xtce(scenario), nl=False)
