import contextlib
from functools import partial
from typing import TYPE_CHECKING

import click

from ground.data.errors import RunError
from hil.cli.options import Output, output_options, scenario_argument, strict_option

if TYPE_CHECKING:
    from ground.scenario import Scenario


def _scenario_arguments() -> list[str]:
    """The words of this command line that load the scenario, in a form that a further --set overrides."""
    given = click.get_current_context().params
    settings = [*given["settings"], *([f"flight.estimator={given['estimator']}"] if given["estimator"] else [])]
    flags = [*(("--plugin", path) for path in given["plugins"]), *(("--set", setting) for setting in settings)]
    return [given["source"], *(word for pair in flags for word in pair)]


@click.command("montecarlo")
@scenario_argument
@click.option("--runs", type=click.IntRange(min=1), default=100, metavar="N", help="Seeds at each point. Default: 100.")
@click.option("--sweep", "sweeps", metavar="KEY=A,B,...", multiple=True, help="Run every seed at each of these values.")
@click.option("--workers", type=click.IntRange(1, 4096), metavar="N", help="Processes. Default: one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@strict_option
@output_options
def command(
    scenario: "Scenario", runs: int, sweeps: tuple[str, ...], workers: int | None, scheduler: str | None, output: Output
) -> None:
    """Fly many seeds, with dispersions and sweeps. With --out, the same command resumes."""
    from hil.cli.progress import Progress
    from hil.recording.manifest import journal_header
    from hil.recording.outputs import digest_of
    from hil.studies.campaign import execute as campaign
    from hil.studies.campaign.cluster import run_on_cluster
    from hil.studies.campaign.journal import JOURNAL, Journal
    from hil.studies.campaign.plan import Plan, parse_sweep
    from hil.studies.campaign.pool import run_locally, usable_cores
    from hil.studies.campaign.results import describe

    if workers and scheduler is not None:
        raise click.UsageError("give either --workers or --scheduler, not both")
    plan = Plan(scenario, runs, [parse_sweep(sweep) for sweep in sweeps])
    inputs = plan.inputs()
    folder = output.folder(*inputs, files=(campaign.TABLE, campaign.FIGURE, JOURNAL))
    execute: campaign.Executor
    if scheduler is None:
        campaign.compile_flight_code(plan)
        execute = partial(run_locally, count=workers or usable_cores())
    else:
        execute = partial(run_on_cluster, address=scheduler, timeout=scenario.link.timeout)
    with contextlib.ExitStack() as stack:
        journal = None
        if folder:
            folder.carry_on(JOURNAL, journal_header(work := digest_of(*inputs)))
            journal = stack.enter_context(contextlib.closing(Journal(folder.path, work)))
            campaign.begin_results(folder, scenario)
        progress = stack.enter_context(contextlib.closing(Progress("runs", plan.total)))
        results = campaign.run_campaign(plan, execute, _scenario_arguments(), progress.advance, journal)
        if folder:
            campaign.write_results(folder, results)
    summary = results.summary
    output.show(summary, describe)
    if "failure" in summary:
        again = f"the same command{', without --overwrite,' if output.overwrite else ''} resumes the campaign"
        raise RunError(summary["failure"] + (f"; {again}" if folder else ""))
    if summary["failed"]:
        raise RunError(f"{summary['failed']:,} of {summary['runs']:,} runs failed")
