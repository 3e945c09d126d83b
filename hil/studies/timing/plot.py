"""The histogram of each task's times, and the charts of the schedule."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flightsw.records import Array
from ground.data.units import format_time
from ground.report.axes import Axis, log_axis, value_axis
from ground.report.chart import WIDE, Chart, colour, rows_chart
from hil.studies.timing.describe import WHOLE_FRAME
from hil.studies.timing.profile import CAVEAT

_BINS_TO_A_BAR = 4


def _colours(summary: dict[str, Any]) -> dict[str, str]:
    """For each task that ran."""
    return {name: colour(i) for i, name in enumerate(name for name, row in summary["tasks"].items() if row["runs"])}


def histogram_charts(summary: dict[str, Any], centres: Array, counts: Mapping[str, Array]) -> Iterator[Chart]:
    """`counts` are from `Profile.histograms`."""
    edges = np.append(centres[::_BINS_TO_A_BAR], centres[-1])
    x = log_axis(centres[sum(counts.values()) > 0], f"{CAVEAT} Time of a run", "s")
    y = Axis(0.5, 2 * summary["frames"] * summary["repeats"], "runs", logarithmic=True)
    for name, bins in counts.items():
        row, bars = summary["tasks"].get(name, summary["frame"]), bins.reshape(-1, _BINS_TO_A_BAR).sum(axis=1)
        figures = ", ".join(f"{key} {format_time(row[key])}" for key in ("median", "p99", "worst", "budget"))
        chart = Chart(f"{name or WHOLE_FRAME}: {figures}", x, y, WIDE, 140)
        chart.boxes(edges[:-1][bars > 0], edges[1:][bars > 0], 0, bars[bars > 0], _colours(summary).get(name, "ink"))
        chart.rule(x=row["budget"], label="budget")
        yield chart


def schedule_charts(summary: dict[str, Any]) -> list[Chart]:
    """Repeatable times: each minor frame's tasks on average, and the heaviest frame from start to end."""
    minors, heaviest, period = summary["minor_frames"], summary["heaviest_frame"], summary["frame"]["budget"]
    numbers, below = np.array([minor["minor_frame"] for minor in minors]), np.zeros(len(minors))
    half = 0.45 * np.diff(numbers).min(initial=summary["major_frame"])
    title = f"{summary['scenario']} with {summary['estimator']}: repeatable load in each minor frame"
    x, y = Axis(-half, numbers[-1] + half, "minor frame"), value_axis(0, heaviest["time"], "mean time", "s")
    loads = Chart(title, x, y, WIDE, 320)
    for name, style in _colours(summary).items():
        times = np.array([minor["tasks"].get(name, 0) for minor in minors])
        loads.boxes(numbers - half, numbers + half, below, below + times, style, name)
        below += times
    loads.dots(numbers, [minor["repeatable"]["worst"] for minor in minors], "ink", "heaviest frame there")
    loads.rule(y=period, label="budget")
    share = f"{100 * heaviest['time'] / period:.3g}% of the {format_time(period)} budget"
    title = f"The heaviest frame: {heaviest['frame']:,}, at {heaviest['t']:,g} s, takes {share}"
    timeline, began = rows_chart(title, value_axis(0, heaviest["time"], "time", "s"), list(heaviest["tasks"])), 0.0
    for row, (name, time) in enumerate(heaviest["tasks"].items()):
        timeline.boxes(began, began + time, row - 0.4, row + 0.4, _colours(summary)[name])
        began += time
    return [loads, timeline]
