from pathlib import Path
from typing import TYPE_CHECKING

import click

from hil.cli.options import Output, link_options, logs_argument, output_options, scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("estimate")
@scenario_argument
@logs_argument
@link_options(default="direct")
@output_options
def command(scenario: "Scenario", logs: tuple[Path, ...], link: str, output: Output) -> None:
    """Put recorded sensor logs through the flight computer."""
    from ground.logs.reader import read_logs
    from ground.logs.source import LogSource
    from hil.cli.flying import fly_and_show
    from hil.outputs import keep_inputs
    from hil.runner import Route

    keep_inputs(logs, output.path)
    source = LogSource(read_logs(logs, scenario), scenario)
    fly_and_show(scenario, lambda _: source, Route(link), output, logs)
