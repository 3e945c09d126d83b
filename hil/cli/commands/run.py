from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, link_options, output_options, scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("run")
@scenario_argument
@link_options(default="udp")
@output_options
def command(scenario: "Scenario", link: str, output: Output) -> None:
    """Simulate, with the flight computer as a second process."""
    from hil.cli.flying import fly_and_show
    from hil.runner import Route, make_world

    fly_and_show(scenario, make_world, Route(link), output)
