"""A campaign's results: its summary, the table of its runs, and the lines that a person reads."""

import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from ground.analysis.verdict import count_levels
from ground.data.tables import csv_text
from ground.data.units import format_angle
from ground.report.verdict import verdict_counts
from hil.studies.campaign.plan import Plan
from hil.studies.campaign.run import Outcome
from hil.studies.campaign.statistics import MEASURES, history, summarise
from hil.studies.campaign.trace import HEADLINES
from hil.studies.sweeps import as_toml, assignments, label

_SHOWN_FAILURES = 3
_VERDICTS = {
    "consistent": "consistent",
    "optimistic": "optimistic: the errors exceed the covariance",
    "pessimistic": "pessimistic: the covariance exceeds the errors",
}


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return "" if value is None else str(value)
    return csv_text(value if isinstance(value, str) else as_toml(value))


def _command(arguments: Sequence[str], settings: Mapping[str, Any], seed: int) -> str:
    swept = [word for assignment in assignments(settings) for word in ("--set", assignment)]
    return shlex.join(["flightsw", "run", *arguments, *swept, "--seed", str(seed)])


class Results:
    """They do not depend on the order in which the runs ended. `arguments` load the scenario on a command line."""

    def __init__(self, plan: Plan, outcomes: Iterable[Outcome], arguments: Sequence[str]) -> None:
        self._plan = plan
        self._outcomes: list[list[Outcome]] = [[] for _ in plan.points]
        for outcome in sorted(outcomes, key=lambda outcome: outcome.seed):
            self._outcomes[outcome.point].append(outcome)
        self.histories = [history(outcomes) for outcomes in self._outcomes]
        points: list[dict[str, Any]] = [
            {"settings": point.settings, "estimator": scenario.flight.estimator}
            | summarise(outcomes, past, scenario.score.start, partial(_command, arguments, point.settings))
            for point, scenario, outcomes, past in zip(
                plan.points, plan.scenarios, self._outcomes, self.histories, strict=True
            )
        ]
        totals = {name: sum(point[name] for point in points) for name in ("completed", "failed")}
        self.summary: dict[str, Any] = {
            "scenario": plan.scenarios[0].name,
            "status": "complete" if sum(totals.values()) == plan.total else "incomplete",
            "runs": plan.total,
            **totals,
            "verdicts": count_levels(outcome.verdict for outcomes in self._outcomes for outcome in outcomes),
            "seeds": [plan.seeds[0], plan.seeds[-1]],
            "points": points,
        }

    def rows(self) -> list[dict[str, Any]]:
        """One for each run, all with the same keys."""
        rows = [
            {"seed": outcome.seed, "failure": outcome.failure, "verdict": outcome.verdict}
            | point.settings
            | outcome.draws
            | {"nees": outcome.nees}
            | {f"{name}_{which}": error[which] for name, error in outcome.errors.items() for which in MEASURES}
            | outcome.control
            for point, outcomes in zip(self._plan.points, self._outcomes, strict=True)
            for outcome in outcomes
        ]
        columns = dict.fromkeys(
            ["seed", "failure", *(name for row in rows for name in row if name != "verdict"), "verdict"]
        )
        return [{name: row.get(name) for name in columns} for row in rows]

    def table(self) -> str:
        rows = self.rows()
        columns = rows[0] if rows else ("seed", "failure", "verdict")
        return "".join(",".join(map(_cell, cells)) + "\n" for cells in (columns, *(row.values() for row in rows)))


def point_lines(point: dict[str, Any]) -> Iterator[tuple[str, str]]:
    since = f" from {point['scored_from']:,g} s" if point["scored_from"] else ""
    codes = ", ".join(f"{code} {count:,}" for code, count in point["runs_with_finding"].items())
    yield "verdicts", verdict_counts(point["verdicts"]) + (f" ({codes})" if codes else "")
    for name in (*HEADLINES, "pointing"):
        if error := point["errors"].get(name):
            rms, shown = error["rms"], ("p5", "median", "p95", "greatest")
            spread = ", ".join(f"{key} {format_angle(rms[key], rms['median'])}" for key in shown)
            yield "error" if name in HEADLINES else name, f"RMS{since}: {spread}"
    for name, title, form in (
        ("detumble_time", "detumbled", "{:,.0f} s"),
        ("peak_momentum", "momentum", "{:.3g} N m s"),
    ):
        if figures := point.get(name):
            parts = [
                f"{key} {form.format(figures[key])}" for key in ("p5", "median", "p95", "greatest") if key in figures
            ]
            yield title, ", ".join([*parts, *[f"{figures.get('never')} runs never"] * bool(figures.get("never"))])
    if nees := point.get("nees"):
        bounds = "{:.3g} to {:.3g}".format(*nees["bounds"])
        yield "consistency", f"mean NEES {nees['mean']:.3g}, bounds {bounds}: {_VERDICTS[nees['verdict']]}"
    if worst := point["worst_seeds"]:
        yield "worst seeds", ", ".join(f"{run['seed']} ({format_angle(run['rms'], worst[0]['rms'])})" for run in worst)
        yield "to repeat", worst[0]["command"]
    if events := point["runs_with_event"]:
        yield "runs with", ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in events.items())
    if point["unscored"]:
        yield "note", f"{point['unscored']:,} runs have no estimate to score{since}: see score.start"
    for run in point["failures"][:_SHOWN_FAILURES]:
        yield "failed", f"seed {run['seed']}: {run['failure']}"
    if point["failed"] > _SHOWN_FAILURES:
        yield "failed", f"and {point['failed'] - _SHOWN_FAILURES:,} more"


def headline(summary: dict[str, Any]) -> str:
    failed = f", {summary['failed']:,} failed" if summary["failed"] else ""
    seeds = "seeds {} to {}".format(*summary["seeds"])
    return f"{summary['scenario']}: {summary['completed']:,} of {summary['runs']:,} runs completed{failed}; {seeds}"


def describe(summary: dict[str, Any]) -> str:
    lines = [headline(summary)]
    for point in summary["points"]:
        lines.append(f"{label(point['settings']) or point['estimator']}:")
        lines += [f"  {name:<12} {text}" for name, text in point_lines(point)]
    return "\n".join(lines)
