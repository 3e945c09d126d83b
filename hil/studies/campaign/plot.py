"""A campaign's figure: the spread of the error over time, the NEES against its bounds, and the runs' RMS errors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ground.data.units import angle_unit
from ground.report.plots import COLOURS, new_figure, plain
from hil.studies.campaign.results import label
from hil.studies.campaign.statistics import CONFIDENCE, History
from hil.studies.campaign.trace import HEADLINES

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _draw_history(errors: Any, nees: Any, past: History, unit: float, colour: str, name: str, alone: bool) -> None:
    low, median, high, greatest = np.nanpercentile(past.errors, (5, 50, 95, 100), axis=0) / unit
    errors.plot(past.t, median, color=colour, label="median" if alone else name)
    errors.fill_between(past.t, low, high, color=colour, alpha=0.2, linewidth=0, label="5 to 95%" if alone else None)
    if alone:
        errors.plot(past.t, greatest, color=COLOURS[1], linewidth=0.8, label="greatest")
    nees.plot(past.t, past.nees, color=colour, linewidth=1)


def _draw_spreads(axes: Any, spreads: Sequence[dict[str, float] | None], names: Sequence[str], unit: float) -> None:
    for row, spread in enumerate(spreads):
        if spread:
            colour = COLOURS[row % len(COLOURS)]
            axes.hlines(row, spread["least"] / unit, spread["greatest"] / unit, color=colour, linewidth=1)
            axes.hlines(row, spread["p5"] / unit, spread["p95"] / unit, color=colour, linewidth=6, alpha=0.5)
            axes.plot(spread["median"] / unit, row, "o", color=colour)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)


def campaign_figure(summary: dict[str, Any], histories: Sequence[History]) -> "Figure":
    """Over time, it shows as many points of a sweep as there are colours."""
    points = summary["points"]
    names = [plain(label(point["settings"]) or point["estimator"]) for point in points]
    spreads = [next((p["errors"][name]["rms"] for name in HEADLINES if name in p["errors"]), None) for p in points]
    unit, unit_name = angle_unit(min((spread["median"] for spread in spreads if spread), default=1.0))
    shares = (1, 1, 0.2 + 0.1 * len(points))
    figure, (errors, nees, runs) = new_figure(3, height=min(2.6 * sum(shares) / 3, 30), height_ratios=shares)
    drawn = [shown for shown in zip(histories, COLOURS, names, strict=False) if len(shown[0].t)]
    for past, colour, name in drawn:
        _draw_history(errors, nees, past, unit, colour, name, len(points) == 1)
    if drawn:
        errors.legend(loc="upper right", fontsize="small")
        errors.set_yscale("log")
    for i, past in enumerate({past.states[-1]: past for past, _, _ in drawn if np.isfinite(past.nees[-1])}.values()):
        bounds = None if i else f"{CONFIDENCE:.0%} chi-square bounds"
        nees.fill_between(past.t, *past.bounds, color=COLOURS[-1], alpha=0.2, linewidth=0, label=bounds)
        nees.legend(loc="upper right", fontsize="small")
        nees.set_yscale("log")
    _draw_spreads(runs, spreads, names, unit)
    nees.sharex(errors)
    errors.set(title=plain(f"{summary['scenario']}: {summary['completed']:,} runs"), ylabel=f"error ({unit_name})")
    nees.set(xlabel="time (s)", ylabel="mean NEES")
    runs.set(xlabel=f"RMS error of a run ({unit_name}): median, 5 to 95%, and range")
    return figure
