"""`montecarlo`: many seeds, at each point of a sweep."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

from ground.data.errors import InputError, RunError
from ground.scenario import Scenario
from hil.operations.destination import Destination
from hil.recording.manifest import journal_header
from hil.recording.outputs import REPORT, digest_of
from hil.studies.campaign import execute as campaign
from hil.studies.campaign.cluster import run_on_cluster
from hil.studies.campaign.journal import JOURNAL, Journal
from hil.studies.campaign.plan import Plan
from hil.studies.campaign.pool import run_locally, usable_cores
from hil.studies.campaign.results import Results


def scenario_words(source: str, plugins: Sequence[str], settings: Sequence[str], estimator: str | None) -> list[str]:
    """What loads the scenario on a command line, in a form that a further --set overrides."""
    settings = [*settings, *([f"flight.estimator={estimator}"] if estimator else [])]
    flags = [*(("--plugin", path) for path in plugins), *(("--set", setting) for setting in settings)]
    return [source, *(word for pair in flags for word in pair)]


def campaign_to(
    scenario: Scenario,
    runs: int,
    sweeps: Sequence[tuple[str, list[Any]]],
    workers: int | None,
    scheduler: str | None,
    destination: Destination,
    words: Sequence[str],
) -> Results:
    """`words` are from `scenario_words`, for the command that repeats a run."""
    if workers and scheduler is not None:
        raise InputError("give either --workers or --scheduler, not both")
    plan = Plan(scenario, runs, sweeps)
    inputs = plan.inputs() if destination.path else []
    folder = destination.folder(*inputs, files=(campaign.TABLE, campaign.FIGURE, JOURNAL, REPORT))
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
        progress = stack.enter_context(contextlib.closing(destination.progress("runs", plan.total)))
        results = campaign.run_campaign(plan, execute, words, progress.advance, journal)
        if folder:
            campaign.write_results(folder, results)
    return results


def check_finished(results: Results, destination: Destination) -> None:
    if failure := results.summary.get("failure"):
        again = f"the same command{', without --overwrite,' if destination.overwrite else ''} resumes the campaign"
        raise RunError(failure + (f"; {again}" if destination.path else ""))
