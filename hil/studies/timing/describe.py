"""A timing summary as text: the table, the worst frames, a histogram and the schedule."""

import math
from collections.abc import Iterator
from typing import Any, Final

import numpy as np

from flightsw.records import Array
from ground.data.units import format_time
from hil.studies.timing.profile import QUANTILES

Summary = dict[str, Any]

WHOLE_FRAME: Final = "whole frame"
_STATISTICS: Final = ("minimum", *QUANTILES, "worst")
_WIDTH: Final = 50  # characters of a chart
_BARS: Final = 10
_SHADES: Final = " .:-=+*#"


def _percent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"


def _table(summary: Summary, width: int) -> Iterator[str]:
    def line(name: str, cells: list[str]) -> str:
        return f"  {name:<{width}}" + "".join(f"{cell:>11}" for cell in cells)

    yield line("task", ["runs", *_STATISTICS, "repeatable", "budget", "load"])
    for name, row in (*summary["tasks"].items(), (WHOLE_FRAME, summary["frame"])):
        cells = [f"{row['runs']:,}"]
        if row["runs"]:
            times = (*(row[key] for key in _STATISTICS), row["repeatable"]["worst"], row["budget"])
            cells += [*map(format_time, times), _percent(row["load"])]
        yield line(name, cells) + (f"  {row['overruns']:,} overruns" if row["overruns"] else "")
    yield "  Repeatable: the worst, when each frame counts its quickest repeat. Load: the worst, over the budget."


def _frame_line(frame: Summary, text: str) -> str:
    tasks = sorted(frame["tasks"].items(), key=lambda item: -item[1])[:3]
    return f"frame {frame['frame']:,}, at {frame['t']:,g} s: {text}; " + ", ".join(
        f"{name} {format_time(time)}" for name, time in tasks
    )


def _histogram(centres: Array, counts: Array) -> Iterator[str]:
    seen = np.flatnonzero(counts)
    size = -(-(seen[-1] - seen[0] + 1) // _BARS)
    firsts = np.arange(seen[0], seen[-1] + 1, size)
    totals = np.add.reduceat(counts, firsts)
    for first, total in zip(firsts, totals, strict=True):
        bar = "#" * math.ceil(_WIDTH * math.log1p(total) / math.log1p(totals.max()))
        yield f"  from {format_time(centres[first]):>8} {total:>11,} {bar}".rstrip()


def _schedule(summary: Summary, width: int) -> Iterator[str]:
    major_frame = summary["major_frame"]
    columns = min(major_frame, 2 * _WIDTH)
    times = np.zeros((len(summary["tasks"]), columns))
    for minor in summary["minor_frames"]:
        column = minor["minor_frame"] * columns // major_frame
        times[:, column] = np.maximum(times[:, column], [minor["tasks"].get(name, 0) for name in summary["tasks"]])
    yield f"Schedule: mean time in minor frames 0 to {major_frame - 1:,}, from . to # ({format_time(times.max())})"
    shades = np.ceil(times / (times.max() or 1) * (len(_SHADES) - 1)).astype(int)
    for name, row in zip(summary["tasks"], shades, strict=True):
        yield f"  {name:<{width}} |{''.join(_SHADES[shade] for shade in row)}|"


def _comparison(comparison: Summary) -> Iterator[str]:
    verdict = f"{comparison['regressions']} regressions" if comparison["regressions"] else "no regression"
    allowed = f"{comparison['tolerance']:.0%}, and x{comparison['host_slowdown']:.2f} for the host's own speed"
    yield f"Against the baseline, allowing {allowed}: {verdict}"
    for change in comparison["changes"]:
        if change["regression"] or change["task"] is None:
            times = f"{format_time(change['baseline'])} to {format_time(change['now'])}"
            ending = ": REGRESSION" if change["regression"] else ""
            yield f"  {change['task'] or WHOLE_FRAME}, {change['statistic']}: {times}, x{change['ratio']:.2f}{ending}"
    yield from (f"  note: {note}" for note in comparison["notes"])


def describe(summary: Summary, centres: Array, counts: Array) -> str:
    """`centres` and `counts` are the histogram of the whole frame."""
    width = max(map(len, (*summary["tasks"], WHOLE_FRAME)))
    worst, heaviest = summary["worst_frame"], summary["heaviest_frame"]
    busiest = max(summary["minor_frames"], key=lambda minor: minor["repeatable"]["mean"])
    mean, period = busiest["repeatable"]["mean"], summary["frame"]["budget"]
    lines = [
        f"{summary['scenario']} with {summary['estimator']}: {summary['frames']:,} frames, "
        f"{summary['repeats']} repeats, on {summary['host']['processor']}",
        summary["caveat"],
        f"The clock's own {format_time(summary['clock_cost'])} is removed from each time.",
        "",
        *_table(summary, width),
        "",
        "Worst:    " + _frame_line(worst, f"{format_time(worst['time'])}, at best {format_time(worst['repeatable'])}"),
        "Heaviest: " + _frame_line(heaviest, f"{format_time(heaviest['time'])} at best"),
        f"Busiest:  minor frame {busiest['minor_frame']:,}: {format_time(mean)} on average, "
        f"{_percent(mean / period)} of its {format_time(period)}",
        "",
        "Histogram of the whole frame (bars are logarithmic)",
        *_histogram(centres, counts),
        "",
        *_schedule(summary, width),
        *(f"Note: {note}" for note in summary["notes"]),
        *(("", *_comparison(summary["baseline"])) if "baseline" in summary else ()),
    ]
    return "\n".join(lines)
