from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ground.data.errors import RunError
from hil.cli.options import Output, json_option, logs_argument, scenario_argument

if TYPE_CHECKING:
    from ground.scenario import Scenario


def _describe(tuned: dict[str, Any]) -> str:
    from ground.data.units import format_angle

    lines = [f"{'weight':>10}  {'ratio':>9}  {'error' if tuned['trials'][0]['error'] else ''}".rstrip()]
    for trial in tuned["trials"]:
        error = format_angle(trial["error"]) if trial["error"] else ""
        lines.append(f"{trial['weight']:>10.3g}  {trial['ratio']:>9.5g}  {error}".rstrip())
    if tuned["weight"] is not None:
        lines.append(f"The constraint is met by --set estimators.{tuned['estimator']}.weight={tuned['weight']:.3g}")
        for name, sensor in tuned["sensors"].items():
            mean = ", ".join(f"{value:.2g}" for value in sensor["mean"])
            lines.append(f"  {name:<12} ratio {sensor['ratio']:.3f}, whiteness {sensor['whiteness']:.3f}, mean {mean}")
    return "\n".join(lines)


def _why_none(ratios: list[float]) -> str:
    if max(ratios) <= 1:
        return "the residuals are always smaller than the sensors' noise, which may be overstated"
    if min(ratios) > 1:
        return "the residuals are always larger than the sensors' noise: it is understated, or the filter is unstable"
    return "the ratio never comes down smoothly through 1"


@click.command("tune")
@scenario_argument
@logs_argument(required=False)
@json_option
def command(scenario: "Scenario", logs: tuple[Path, ...], as_json: bool) -> None:
    """Find the predictive filter's weight from its residuals.

    It flies the logs, or else the simulation, at trial weights until the residuals are as large as
    the sensors' noise: the covariance constraint. It exits with 1 if no weight does that.
    """
    from ground.logs.period import fitted
    from ground.logs.reader import read_logs
    from ground.logs.source import LogSource
    from hil.flying.runner import make_world
    from hil.studies.tuning import tune

    scenario, log = fitted(scenario, read_logs(logs, scenario)) if logs else (scenario, None)
    tuned = tune(scenario, make_world if log is None else lambda varied: LogSource(log, varied))
    Output(as_json=as_json).show(tuned, _describe)
    if tuned["weight"] is None:
        ratios = [trial["ratio"] for trial in tuned["trials"]]
        raise RunError(f"no weight meets the covariance constraint: {_why_none(ratios)}")
