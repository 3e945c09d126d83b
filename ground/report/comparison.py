"""Several estimators' runs, as a table and a figure."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ground.data.errors import counted
from ground.data.series import Series, means
from ground.data.units import format_angle, format_time
from ground.report.axes import log_axis, time_axis
from ground.report.chart import WIDE, Chart, colour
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


def _table(summary: Summary) -> Iterator[str]:
    runs = {name: run for name, run in summary["estimators"].items() if run["status"] == "complete"}
    columns: dict[str, Callable[[Summary], str | None]] = {
        "verdict": lambda run: run["verdict"]["level"],
        "RMS error": _angle_column(runs, lambda run: main_error(run["errors"]), "rms"),
        "worst": _angle_column(runs, lambda run: main_error(run["errors"]), "worst"),
        "pointing": _angle_column(runs, lambda run: run.get("pointing"), "rms"),
        f"from {summary.get('baseline')}": _angle_column(runs, lambda run: run.get("difference"), "rms"),
        "NEES/states": lambda run: "{mean:.3g}/{states}".format(**run["nees"]) if "nees" in run else None,
        "innovations": _innovation_ratio,
        "rejected": lambda run: f"{sum(sensor.get('rejected', 0) for sensor in run['sensors'].values()):,}",
        "words": lambda run: f"{run['memory']['used_words']:,}",
        "frame": lambda run: format_time(run["frame_time"]["median"]) if run["frame_time"]["worst"] else None,
        "p99": lambda run: format_time(run["frame_time"]["p99"]) if run["frame_time"]["worst"] else None,
    }
    cells = {title: {name: cell(run) for name, run in runs.items()} for title, cell in columns.items()}
    widths = {title: max(map(len, [title, *filter(None, c.values())])) for title, c in cells.items() if any(c.values())}
    first = max(map(len, ["estimator", *summary["estimators"]]))
    yield "  ".join(["estimator".ljust(first), *(title.rjust(width) for title, width in widths.items())])
    for name, run in summary["estimators"].items():
        if name in runs:
            row = [(cells[title][name] or "-").rjust(width) for title, width in widths.items()]
        else:
            row = [f"{run['status']}: {run['failure'].splitlines()[0]}".removeprefix("interrupted: ")]
        yield "  ".join([name.ljust(first), *row])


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


def describe_comparison(summary: Summary) -> str:
    since = f", scored from {summary['scored_from']:,g} s" if summary["scored_from"] else ""
    headline = f"{summary['scenario']}: {counted(len(summary['estimators']), 'estimator')}{since}"
    headline += f"; {verdict_counts(summary['verdicts'])}"
    return "\n".join([headline, *(f"  {line}" for line in (*_table(summary), *_notes(summary["estimators"])))])
