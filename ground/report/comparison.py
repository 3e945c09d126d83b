"""Several estimators' runs, as a table and a figure."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import counted
from ground.data.units import angle_unit, format_angle, format_time
from ground.report.plots import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Summary = dict[str, Any]

_BINS = 128
_ANGLE_PANELS = {"error": "RMS error", "pointing": "RMS pointing", "difference": "RMS difference"}
_RATIO_PANELS = {"nees": "NEES per state", "innovations": "innovation ratio"}
# Estimators often agree exactly, and one line must not hide another.
_DASHES = ("-", (0, (5, 2)), (0, (6, 1, 1, 1)), (0, (1, 1)), (0, (9, 2)), (0, (2, 3)), (0, (3, 1, 1, 1, 1, 1)))


def main_error(errors: Mapping[str, Any]) -> Any:
    """Of errors by name, the one by which estimators are ranked; None if there is none."""
    return errors.get("attitude", errors.get("angle"))


class Means:
    """The means of a series in up to `_BINS` equal spans of time, however long it grows."""

    def __init__(self) -> None:
        self._width_ns = 1
        self._bins = np.zeros(0, np.int64)
        self._sums = np.zeros((3, 0))

    def add(self, time_ns: Array, values: Array) -> None:
        finite = np.isfinite(values)
        if not finite.any():
            return
        time_ns = time_ns[finite].astype(np.int64)
        bins = np.append(self._bins, time_ns // self._width_ns)
        sums = np.hstack([self._sums, [np.ones(len(time_ns)), time_ns / NANOSECONDS, values[finite]]])
        doublings = (int(np.ptp(bins)) // (_BINS - 1)).bit_length()
        self._width_ns <<= doublings
        self._bins, places = np.unique(bins >> doublings, return_inverse=True)
        self._sums = np.array([np.bincount(places, row) for row in sums])

    def series(self) -> tuple[Array, Array]:
        """Each span's mean time, in seconds, and mean value."""
        counts, times, values = self._sums
        return times / counts, values / counts


def new_curves() -> dict[str, Means]:
    """A run's series, by panel. Angles go in squared."""
    return {name: Means() for name in (*_ANGLE_PANELS, *_RATIO_PANELS)}


def comparison_figure(summary: Summary, curves: Mapping[str, Mapping[str, Means]]) -> "Figure":
    series = {name: {panel: means.series() for panel, means in run.items()} for name, run in curves.items()}
    shown = [panel for panel in new_curves() if any(np.any(run[panel][1] > 0) for run in series.values())]
    figure, panels = new_figure(max(len(shown), 1), height=2.1, sharex=True)
    for panel, axes in zip(shown, panels, strict=False):
        unit, power, label = 1.0, 1.0, _RATIO_PANELS.get(panel)
        if label:
            axes.axhline(1.0, color="black", linewidth=0.6)
        else:
            squares = np.concatenate([run[panel][1] for run in series.values()])
            (unit, unit_name), power = angle_unit(float(np.sqrt(np.median(squares)))), 0.5
            against = f"\nfrom {summary['baseline']}" if panel == "difference" else ""
            label = f"{_ANGLE_PANELS[panel]}{against} ({unit_name})"
        for k, (name, run) in enumerate(series.items()):
            status = summary["estimators"][name]["status"]
            legend = name if status == "complete" else f"{name} ({status})"
            axes.plot(run[panel][0], run[panel][1] ** power / unit, linestyle=_DASHES[k % len(_DASHES)], label=legend)
        axes.set_yscale("log", nonpositive="mask")
        lowest, highest = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** np.floor(lowest), 10 ** np.ceil(highest))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="y", which="minor", labelleft=False)
        axes.set_ylabel(label)
        if axes.get_xlim()[0] < summary["scored_from"] < axes.get_xlim()[1] and summary["scored_from"]:
            axes.axvline(summary["scored_from"], color="grey", linewidth=0.6)
    figure.align_ylabels()
    panels[-1].set_xlabel("time (s)")
    if shown:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.suptitle(plain(summary["scenario"]) + ("" if shown else ": nothing to plot"))
    return figure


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
        for note in (*(counted(counts[e], noun) for e, noun in trouble.items() if e in counts), *run.get("notes", ())):
            about.setdefault(note, []).append(name)
    for note, names in about.items():
        yield f"note: {note}" if len(names) == len(runs) else f"note: {', '.join(names)}: {note}"


def describe_comparison(summary: Summary) -> str:
    since = f", scored from {summary['scored_from']:,g} s" if summary["scored_from"] else ""
    headline = f"{summary['scenario']}: {counted(len(summary['estimators']), 'estimator')}{since}"
    return "\n".join([headline, *(f"  {line}" for line in (*_table(summary), *_notes(summary["estimators"])))])
