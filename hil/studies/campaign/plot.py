"""A campaign's charts: the spread of the error over time, the NEES against its bounds, and the runs' RMS errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ground.report.axes import log_axis, time_axis, value_axis
from ground.report.chart import COLOURS, WIDE, Chart, colour, rows_chart
from ground.report.comparison import counts_box
from ground.report.markup import heading, page, paragraph, section, table
from hil.studies.campaign.results import headline, point_lines
from hil.studies.campaign.statistics import CONFIDENCE, History
from hil.studies.campaign.trace import HEADLINES
from hil.studies.sweeps import label


def _over_time(title: str, pasts: dict[str, History], alone: bool) -> list[Chart]:
    spreads = {name: np.nanpercentile(past.errors, (5, 50, 95, 100), axis=0) for name, past in pasts.items()}
    time = time_axis(min(past.t[0] for past in pasts.values()), max(past.t[-1] for past in pasts.values()))
    errors = Chart(title, time, log_axis(np.hstack([*spreads.values()]), "error", "rad"), WIDE, 260)
    sizes = np.hstack([(past.nees, *past.bounds) for past in pasts.values()])
    nees = Chart("Consistency", time, log_axis(sizes, "mean NEES", ""), WIDE, 260)
    for past in {past.states[-1]: past for past in pasts.values()}.values():
        nees.band(past.t, past.bounds[0], past.bounds[1], f"{CONFIDENCE:.0%} chi-square bounds")
    for (name, past), style, (low, median, high, most) in zip(pasts.items(), COLOURS, spreads.values(), strict=False):
        errors.band(past.t, low, high, label="5 to 95%" * alone, style=f"area pale {style}")
        errors.line(past.t, median, style, "median" if alone else name)
        if alone:
            errors.line(past.t, most, colour(1), "greatest")
        nees.line(past.t, past.nees, style)
    return [errors, nees]


def campaign_charts(summary: dict[str, Any], histories: Sequence[History]) -> list[Chart]:
    """Over time, they show as many points of a sweep as there are colours."""
    points = summary["points"]
    names = [label(point["settings"]) or point["estimator"] for point in points]
    spreads: list[Any] = [
        next((p["errors"][name]["rms"] for name in HEADLINES if name in p["errors"]), {}) for p in points
    ]
    x = value_axis(0, max(spread.get("greatest", 0) for spread in spreads), "RMS error", "rad")
    runs = rows_chart("The runs' RMS errors: median, 5 to 95%, and range", x, names)
    for row, spread in enumerate(spreads):
        if spread:
            runs.boxes(spread["least"], spread["greatest"], row - 0.02, row + 0.02, colour(row))
            runs.boxes(spread["p5"], spread["p95"], row - 0.2, row + 0.2, f"pale {colour(row)}")
            runs.dots(spread["median"], row, f"large {colour(row)}")
    pasts = {name: past for name, past in zip(names[: len(COLOURS)], histories, strict=False) if len(past.t)}
    title = f"{summary['scenario']}: {summary['completed']:,} runs"
    return [*(_over_time(title, pasts, len(points) == 1) if pasts else ()), runs]


def campaign_page(summary: dict[str, Any], charts: Sequence[Chart]) -> str:
    body = [paragraph(summary.get("failure", ""), "failure"), counts_box(summary), *section("Errors", "", [*charts])]
    for point in summary["points"]:
        body += [heading(label(point["settings"]) or point["estimator"]), table((), point_lines(point), "summary")]
    return page(headline(summary), body)
