from typing import TYPE_CHECKING

import click

from ground.data.errors import RunError
from hil.cli.options import Output, output_options, scenario_argument, strict_option

if TYPE_CHECKING:
    from ground.scenario import Scenario


@click.command("montecarlo")
@scenario_argument
@click.option(
    "--runs",
    type=click.IntRange(min=1),
    default=100,
    metavar="N",
    help="Fly N seeds at each point. The default is 100.",
)
@click.option("--sweep", "sweeps", metavar="KEY=A,B,...", multiple=True, help="Run every seed at each of these values.")
@click.option(
    "--workers", type=click.IntRange(1, 4096), metavar="N", help="Use N processes. The default is one for each core."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@strict_option
@output_options
def command(
    scenario: "Scenario", runs: int, sweeps: tuple[str, ...], workers: int | None, scheduler: str | None, output: Output
) -> None:
    """Fly many seeds, with dispersions and sweeps. With --out, the same command resumes."""
    from hil.operations.campaign import campaign_to, check_finished, scenario_words
    from hil.studies.campaign.results import describe
    from hil.studies.sweeps import parse_sweep

    given = click.get_current_context().params
    words = scenario_words(given["source"], given["plugins"], given["settings"], given["estimator"])
    results = campaign_to(scenario, runs, [parse_sweep(sweep) for sweep in sweeps], workers, scheduler, output, words)
    output.show(summary := results.summary, describe)
    check_finished(results, output)
    if summary["failed"]:
        raise RunError(f"{summary['failed']:,} of {summary['runs']:,} runs failed")
