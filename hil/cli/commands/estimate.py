from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hil.cli.options import (
    Output,
    checkpoint_option,
    link_options,
    logs_argument,
    output_options,
    resume_option,
    scenario_argument,
    strict_option,
)

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("estimate")
@scenario_argument
@logs_argument()
@link_options(default="direct")
@resume_option
@checkpoint_option
@strict_option
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], output: Output, **route: Any) -> None:
    """Put recorded sensor logs through the flight computer."""
    from hil.cli.flying import fly_and_show
    from hil.flying.runner import Route

    fly_and_show(scenario, logs, Route(**route), output)
