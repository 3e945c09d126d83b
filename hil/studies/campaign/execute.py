"""A campaign from start to finish: resume, run what is left, and write the results."""

import contextlib
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, Final, TypeAlias

import tomli_w

from flightsw.core.computer import FlightComputer
from ground.data.errors import RunError
from ground.report.chart import to_svg
from ground.scenario import Scenario
from ground.scenario.dispersions import undrawn
from hil.recording.outputs import REPORT, OutputFolder
from hil.studies.campaign.journal import Journal
from hil.studies.campaign.plan import Job, Plan
from hil.studies.campaign.plot import campaign_charts, campaign_page
from hil.studies.campaign.results import Results
from hil.studies.campaign.run import Outcome

Executor: TypeAlias = Callable[[Iterable[Job]], Generator[Outcome, None, None]]

TABLE: Final = "runs.csv"
FIGURE: Final = "montecarlo.svg"


def compile_flight_code(plan: Plan) -> None:
    """Once, before there are workers that would each do it."""
    for scenario in plan.scenarios:
        FlightComputer(scenario.load)


def run_campaign(
    plan: Plan, execute: Executor, arguments: Sequence[str], advance: Callable[[int], None], journal: Journal | None
) -> Results:
    """If the campaign stops early, the summary's `failure` says why. `advance` is told of finished runs."""
    earlier = journal.earlier if journal else ()
    outcomes = {(o.point, o.seed): o for o in earlier if o.seed in plan.seeds and 0 <= o.point < len(plan.points)}
    if outcomes:
        print(f"Resuming: {len(outcomes):,} of {plan.total:,} runs are done.", file=sys.stderr)
        advance(len(outcomes))
    ending: dict[str, Any] = {}
    try:
        with contextlib.closing(execute(job for job in plan.jobs() if (job.number, job.seed) not in outcomes)) as ended:
            for outcome in ended:
                outcomes[outcome.point, outcome.seed] = outcome
                if journal:
                    journal.add(outcome)
                advance(1)
    except RunError as error:
        ending = {"status": "failed", "failure": str(error)}
    except KeyboardInterrupt:
        ending = {"status": "interrupted", "failure": "interrupted"}
    results = Results(plan, outcomes.values(), arguments)
    results.summary |= ending
    return results


def begin_results(folder: OutputFolder, scenario: Scenario) -> None:
    folder.write_summary({"scenario": scenario.name, "status": "incomplete"})
    folder.write("scenario.toml", tomli_w.dumps(undrawn(scenario.document(), scenario.origin)))


def write_results(folder: OutputFolder, results: Results) -> None:
    folder.write(TABLE, results.table())
    charts = campaign_charts(results.summary, results.histories)
    folder.write(FIGURE, to_svg(charts))
    folder.write(REPORT, campaign_page(results.summary, charts))
    folder.write_summary(results.summary)
