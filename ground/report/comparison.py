"""Several estimators' runs, as a table and a figure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from ground.analysis.verdict.finding import LEVELS
from ground.data.errors import counted
from ground.data.series import Series, means
from ground.data.units import format_angle, format_time
from ground.report.axes import log_axis, time_axis
from ground.report.chart import WIDE, Chart, colour
from ground.report.markup import page, paragraph, section, table
from ground.report.verdict import span_text, verdict_counts

Summary = dict[str, Any]

_BINS = 128
_ANGLE_PANELS = {"error": "RMS error", "pointing": "RMS pointing", "difference": "RMS difference"}
_RATIO_PANELS = {"nees": "NEES per state", "innovations": "innovation ratio"}


def main_error(errors: Mapping[str, Any]) -> Any:
    """Of errors by name, the one by which estimators are ranked; None if there is none."""
    return errors.get("attitude", errors.get("angle"))


def new_curves() -> dict[str, Series]:
    """A run's series, by panel. Angles go in squared."""
    return {name: Series(_BINS, means) for name in (*_ANGLE_PANELS, *_RATIO_PANELS)}


def comparison_charts(summary: Summary, curves: Mapping[str, Mapping[str, Series]]) -> list[Chart]:
    charts = []
    for panel, label in (_ANGLE_PANELS | _RATIO_PANELS).items():
        series = {name: run[panel].series() for name, run in curves.items()}
        times, values = np.hstack([*series.values()])
        if not np.any(values > 0):
            continue
        power, unit = (0.5, "rad") if panel in _ANGLE_PANELS else (1.0, "")
        title = f"{summary['scenario']}: {label}" + (f" from {summary['baseline']}" if panel == "difference" else "")
        chart = Chart(title, time_axis(times.min(), times.max()), log_axis(values**power, label, unit), WIDE, 240)
        chart.rule(x=summary["scored_from"] or np.nan)
        chart.rule(y=np.nan if unit else 1.0)
        for k, (name, (times, values)) in enumerate(series.items()):
            legend = f"{name} ({summary['estimators'][name]['status']})".removesuffix(" (complete)")
            chart.line(times, values**power, f"compared {colour(k)}", legend)
        charts.append(chart)
    return charts or [Chart(f"{summary['scenario']}: nothing to plot", time_axis(0, 1), time_axis(0, 1), WIDE)]


def _innovation_ratio(run: Summary) -> str | None:
    sensors = [sensor for sensor in run["sensors"].values() if "innovation_ratio" in sensor]
    if not sensors:
        return None
    return f"{np.average([s['innovation_ratio'] for s in sensors], weights=[s['used'] for s in sensors]):.3g}"


def _angle_column(
    runs: Mapping[str, Summary], find: Callable[[Summary], Any], key: str
) -> Callable[[Summary], str | None]:
    """One unit serves the column: that of the best run."""
    best = min((error["rms"] for run in runs.values() if (error := find(run))), default=0.0)
    return lambda run: format_angle(error[key], best) if (error := find(run)) else None


def _table(summary: Summary) -> list[list[str]]:
    """The head, and then the rows. That of a run which did not finish has only its name and the reason."""
    runs = {name: run for name, run in summary["estimators"].items() if run["status"] == "complete"}
    baseline = summary.get("baseline", "").rpartition("=")[2] if len(summary.get("swept", ())) < 2 else "the first"
    columns: dict[str, Callable[[Summary], str | None]] = {
        "verdict": lambda run: run["verdict"]["level"],
        "RMS error": _angle_column(runs, lambda run: main_error(run["errors"]), "rms"),
        "worst": _angle_column(runs, lambda run: main_error(run["errors"]), "worst"),
        "pointing": _angle_column(runs, lambda run: run.get("pointing"), "rms"),
        f"from {baseline}": _angle_column(runs, lambda run: run.get("difference"), "rms"),
        "NEES/states": lambda run: "{mean:.3g}/{states}".format(**run["nees"]) if "nees" in run else None,
        "innovations": _innovation_ratio,
        "rejected": lambda run: f"{sum(sensor.get('rejected', 0) for sensor in run['sensors'].values()):,}",
        "words": lambda run: f"{run['memory']['used_words']:,}",
        "frame": lambda run: format_time(run["frame_time"]["median"]) if run["frame_time"]["worst"] else None,
        "p99": lambda run: format_time(run["frame_time"]["p99"]) if run["frame_time"]["worst"] else None,
    }
    cells = {title: {name: cell(run) for name, run in runs.items()} for title, cell in columns.items()}
    cells = {title: column for title, column in cells.items() if any(column.values())}
    rows = [["setting" if "swept" in summary else "estimator", *cells]]
    for name, run in summary["estimators"].items():
        if name in runs:
            rows.append([name, *(column[name] or "-" for column in cells.values())])
        else:
            rows.append([name, f"{run['status']}: {run['failure'].splitlines()[0]}".removeprefix("interrupted: ")])
    return rows


def _table_lines(summary: Summary) -> Iterator[str]:
    rows = _table(summary)
    first = max(len(row[0]) for row in rows)
    widths = [max(len(row[k]) for row in rows if len(row) == len(rows[0])) for k in range(1, len(rows[0]))]
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *(map(str.rjust, cells, widths) if len(cells) == len(widths) else cells)])


def _notes(runs: Mapping[str, Summary]) -> Iterator[str]:
    """Each once, with the estimators to which it applies unless it applies to all."""
    about: dict[str, list[str]] = {}
    for name, run in runs.items():
        counts = run.get("event_counts", {})
        trouble = {"restarted": "restart", "task_failed": "task failure"}
        findings = run["verdict"]["findings"] if run["status"] == "complete" else []
        doubts = [f"{span_text(finding)}: {finding['text']}" for finding in findings[:1]]
        for note in (
            *(counted(counts[e], noun) for e, noun in trouble.items() if e in counts),
            *run.get("notes", ()),
            *doubts,
        ):
            about.setdefault(note, []).append(name)
    for note, names in about.items():
        yield f"note: {note}" if len(names) == len(runs) else f"note: {', '.join(names)}: {note}"


def _headline(summary: Summary) -> str:
    since = f", scored from {summary['scored_from']:,g} s" if summary["scored_from"] else ""
    rows = counted(len(summary["estimators"]), "setting" if "swept" in summary else "estimator")
    return f"{summary['scenario']}: {rows}{since}"


def describe_comparison(summary: Summary) -> str:
    lines = (*_table_lines(summary), *_notes(summary["estimators"]))
    return "\n".join([f"{_headline(summary)}; {verdict_counts(summary['verdicts'])}", *(f"  {line}" for line in lines)])


def worst_level(summary: Mapping[str, Any]) -> str:
    """Of many runs. One that did not finish counts as bad."""
    finished = summary["status"] == "complete" and not summary.get("failed")
    return [*(level for level in LEVELS if summary["verdicts"][level]), LEVELS[-1]][-2 if finished else -1]


def counts_box(summary: Summary) -> str:
    counts = escape(verdict_counts(summary["verdicts"]))
    return f'<div class="verdict {worst_level(summary)}"><p><b>Verdicts</b> {counts}</p></div>'


def comparison_page(summary: Summary, charts: Sequence[Chart]) -> str:
    head, *rows = _table(summary)
    finished = [row for row in rows if summary["estimators"][row[0]]["status"] == "complete"]
    body = [counts_box(summary), *(paragraph(": ".join(row), "failure") for row in rows if row not in finished)]
    body.append(table(head, finished, "figures"))
    body += [paragraph(note, "aside") for note in _notes(summary["estimators"])]
    return page(_headline(summary), [*body, *section("Over time", "", [*charts])])
