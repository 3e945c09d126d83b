"""The histogram of each task's times, and the chart of the schedule."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from flightsw.records import Array
from ground.data.units import format_time, time_unit
from ground.report.plots import COLOURS, new_figure, plain
from hil.studies.timing.describe import WHOLE_FRAME
from hil.studies.timing.profile import CAVEAT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS_TO_A_BAR = 4
_HATCHES = (None, "////", "....", "xxxx")


def _styles(summary: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each task that ran."""
    names = [name for name, row in summary["tasks"].items() if row["runs"]]
    return {
        name: {"facecolor": COLOURS[i % len(COLOURS)], "hatch": _HATCHES[i // len(COLOURS)], "linewidth": 0}
        for i, name in enumerate(names)
    }


def histogram_figure(summary: dict[str, Any], centres: Array, counts: Mapping[str, Array]) -> "Figure":
    """`counts` are from `Profile.histograms`."""
    from matplotlib.ticker import EngFormatter

    figure, panels = new_figure(len(counts), height=0.85, sharex=True, sharey=True)
    styles, edges = _styles(summary), np.append(centres[::_BINS_TO_A_BAR], centres[-1])
    for axes, (name, bins) in zip(panels, counts.items(), strict=True):
        row, bars = summary["tasks"].get(name, summary["frame"]), bins.reshape(-1, _BINS_TO_A_BAR).sum(axis=1)
        axes.stairs(bars, edges, fill=True, **styles.get(name, {"facecolor": "black"}))
        axes.axvline(row["budget"], color=COLOURS[1], linestyle="--")
        axes.set_ylabel(plain(name or WHOLE_FRAME), rotation=0, ha="right", va="center")
        figures = ", ".join(f"{key} {format_time(row[key])}" for key in ("median", "p99", "worst", "budget"))
        axes.text(1, 1, figures, transform=axes.transAxes, ha="right", va="top", fontsize="small")
    rows = [row for row in (*summary["tasks"].values(), summary["frame"]) if row["runs"]]
    span = max(min(row["minimum"] for row in rows), 1e-9) / 1.5, 2 * max(max(row["worst"] for row in rows), 1e-9)
    panels[-1].set(xscale="log", yscale="log", xlim=span, xlabel=f"time of a run. {CAVEAT}")
    panels[-1].set_ylim(0.5, 10 * summary["frames"] * summary["repeats"])
    panels[-1].xaxis.set_major_formatter(EngFormatter("s"))
    panels[0].set_title(plain(f"{summary['scenario']} with {summary['estimator']}: how often each time was observed"))
    return figure


def schedule_figure(summary: dict[str, Any]) -> "Figure":
    """Repeatable times: each minor frame's tasks on average, and the heaviest frame from start to end."""
    styles, minors, heaviest = _styles(summary), summary["minor_frames"], summary["heaviest_frame"]
    figure, (loads, timeline) = new_figure(2, height=2.8)
    period, numbers = summary["frame"]["budget"], np.array([minor["minor_frame"] for minor in minors])
    unit, unit_name = time_unit(heaviest["time"])
    width, below = 0.9 * np.diff(numbers).min(initial=summary["major_frame"]), np.zeros(len(minors))
    for name, style in styles.items():
        times = np.array([minor["tasks"].get(name, 0) for minor in minors]) / unit
        loads.bar(numbers[times > 0], times[times > 0], width, below[times > 0], label=plain(name), **style)
        below += times
    worst = [minor["repeatable"]["worst"] / unit for minor in minors]
    loads.plot(numbers, worst, "_", color="black", markersize=4, label="heaviest frame there")
    if period < 2 * heaviest["time"]:
        loads.axhline(period / unit, color=COLOURS[1], linestyle="--", label="budget")
    share = loads.secondary_yaxis("right", (lambda t: t * unit / period * 100, lambda p: p * period / unit / 100))
    share.set_ylabel(f"% of the {format_time(period)} budget")
    loads.set(xlabel="minor frame", ylabel=f"mean time ({unit_name})")
    loads.set_title(plain(f"{summary['scenario']} with {summary['estimator']}: repeatable load in each minor frame"))
    figure.legend(loc="outside right upper", fontsize="small")
    began = 0.0
    for name, time in heaviest["tasks"].items():
        timeline.barh(plain(name), time / unit, left=began, **styles[name])
        began += time / unit
    timeline.invert_yaxis()
    timeline.set(
        title=f"The heaviest frame: {heaviest['frame']:,}, at {heaviest['t']:,g} s", xlabel=f"time ({unit_name})"
    )
    return figure
