"""What `run` and `estimate` share."""

from collections.abc import Sequence
from pathlib import Path

from ground.report.text import describe
from ground.scenario import Scenario
from hil.cli.options import Output
from hil.flying.runner import Route, RunFailed
from hil.operations.flight import fly_to, plan_flight


def fly_and_show(scenario: Scenario, logs: Sequence[Path], route: Route, output: Output) -> None:
    try:
        summary = fly_to(plan_flight(scenario, logs, route), route, output)
    except RunFailed as failure:
        output.show(failure.summary, describe)
        raise
    output.show(summary, describe)
