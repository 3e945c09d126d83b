import functools
from typing import TYPE_CHECKING, Any

import click

from flightsw.checks import is_uncompiled
from hil.cli.options import (
    Command,
    Output,
    checkpoint_option,
    link_options,
    output_options,
    pacing_options,
    resume_option,
    scenario_argument,
    strict_option,
)

if TYPE_CHECKING:
    from ground.scenario import Scenario


def _starting_early(command: Command) -> Command:
    @functools.wraps(command)
    def early(**given: Any) -> Any:
        if not given["connect"] and given["link"] != "direct" and not is_uncompiled():
            from hil.flying.flight_process import start_early

            start_early()
        return command(**given)

    return early


@click.command("run")
@_starting_early
@scenario_argument
@link_options(default="udp")
@click.option("--realtime", is_flag=True, help="The flight computer keeps wall-clock time.")
@click.option("--speed", type=click.FloatRange(0, 1e9, min_open=True), metavar="X", help="Real time, X times as fast.")
@pacing_options
@resume_option
@checkpoint_option
@strict_option
@output_options
def command(scenario: "Scenario", realtime: bool, speed: float | None, output: Output, **route: Any) -> None:
    """Simulate, with the flight computer as a second process."""
    from hil.cli.flying import fly_and_show
    from hil.flying.runner import Route, make_world

    fly_and_show(scenario, make_world, Route(speed=speed or float(realtime), **route), output)
