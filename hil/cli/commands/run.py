import functools
from typing import TYPE_CHECKING, Any

import click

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
    watch_option,
)
from hil.operations.links import FASTEST

if TYPE_CHECKING:
    from ground.scenario import Scenario


def _starting_early(command: Command) -> Command:
    @functools.wraps(command)
    def early(**given: Any) -> Any:
        if given["link"] != "direct" and given["connect"] is None:
            from hil.flying.flight_process import start_early

            start_early()
        return command(**given)

    return early


@click.command("run")
@_starting_early
@scenario_argument
@link_options(default="udp")
@click.option("--realtime", is_flag=True, help="Have the flight computer keep wall-clock time.")
@click.option(
    "--speed",
    type=click.FloatRange(0, int(FASTEST), min_open=True),
    metavar="X",
    help="Keep real time, X times as fast.",
)
@pacing_options
@watch_option
@resume_option
@checkpoint_option
@strict_option
@output_options
def command(scenario: "Scenario", realtime: bool, speed: float | None, output: Output, **route: Any) -> None:
    """Simulate, with the flight computer as a second process."""
    from hil.cli.flying import fly_and_show
    from hil.flying.runner import Route

    fly_and_show(scenario, (), Route(speed=speed or float(realtime), **route), output)
