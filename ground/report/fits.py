"""The reports of `smooth` and `align`."""

import math
from collections.abc import Iterator
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from ground.analysis.screening.traces import ResidualTraces
from ground.data.tables import Table, length, select
from ground.report import alignment, smoothing
from ground.report.axes import value_axis
from ground.report.chart import COLOURS, NARROW, Chart, rows_chart
from ground.report.figures import Figures
from ground.report.history import History, Trace
from ground.report.markup import THINNED, Section, code, heading, page, paragraph, section, table, verdict_box
from ground.report.text import Summary
from ground.scenario import Scenario

_ROWS_AT_ONCE: Final = 1 << 16
_RESIDUALS: Final = "Reading less fit, in the sensor's axes and in sigmas of its noise. A pattern is an error left in."
_NO_TRUTH: Final = "There is no truth, so the error is unknown. The residuals below show whether to believe this."
_MOUNTS: Final = "The turn that corrects each mount, about the body's axes, with three sigma to each side."


def _shaded(charts: list[Chart], summary: Summary) -> list[Chart]:
    spans = [(finding["start"], finding["end"]) for finding in summary["verdict"]["findings"]]
    return [chart.shade(spans) for chart in charts]


def _residuals(figures: Figures, traces: ResidualTraces, summary: Summary) -> Section:
    charts = []
    for label, kept in traces.kept.items():
        trace = Trace(kept, refused=traces.refused[label])
        times = np.concatenate([series.series()[0] for series in (kept, trace.refused)])
        trace.sigma.add(times, np.ones(len(times)))
        charts.append(figures.about_zero(label, "residual", "\u03c3", trace, NARROW, scattered=True))
    return "Residuals", _RESIDUALS, _shaded(charts, summary)


def smoothing_sections(scenario: Scenario, summary: Summary, estimates: Table, traces: ResidualTraces) -> list[Section]:
    history = History([])
    history.first, history.last = estimates["time_ns"][[0, -1]] / NANOSECONDS
    for first in range(0, length(estimates), _ROWS_AT_ONCE):
        history.add_estimates(select(estimates, slice(first, first + _ROWS_AT_ONCE)))
    figures = Figures(history, scenario, smoothing.column_units(scenario, summary), settled=history.first)
    quaternion, *states = _shaded(figures.estimates(), summary)
    return [
        ("Attitude", _NO_TRUTH, [quaternion, *_shaded(figures.whole_attitude("smoother"), summary)]),
        _residuals(figures, traces, summary),
        ("Estimates", "", states),
    ]


def _misalignments(title: str, part: Summary) -> list[Chart]:
    if not part["misalignments"]:
        return []
    turns, bounds = np.ravel(list(part["misalignments"].values())), 3 * np.ravel(list(part["sigmas"].values()))
    reach, rows = float(np.max(np.abs(turns) + bounds)), np.arange(len(turns))
    names = [f"{name} {axis}" for name in part["misalignments"] for axis in "xyz"]
    chart = rows_chart(title, value_axis(-reach, reach, "misalignment", "rad"), names)
    chart.rule(x=0.0)
    chart.boxes(turns - bounds, turns + bounds, rows - 0.25, rows + 0.25, f"{COLOURS[0]} pale", "\u00b13\u03c3")
    chart.dots(turns, rows, "large")
    return [chart]


def alignment_sections(scenario: Scenario, summary: Summary, traces: ResidualTraces) -> list[Section]:
    history, relative = History([]), summary["relative"]
    times = np.concatenate([[math.nan], *(s.series()[0] for s in (*traces.kept.values(), *traces.refused.values()))])
    history.first, history.last = np.nanmin(times), np.nanmax(times)
    mounts = _misalignments("Misalignments", summary) + _misalignments(f"Relative to {relative['reference']}", relative)
    return [("Mounts", _MOUNTS, mounts), _residuals(Figures(history, scenario, settled=history.first), traces, summary)]


def _page(title: str, scenario: Scenario, summary: Summary, body: Iterator[str]) -> str:
    top = [paragraph(scenario.description, "aside"), *verdict_box(summary["verdict"])]
    return page(title, [*top, *body, paragraph(f"Times count from {scenario.epoch.isoformat()}. {THINNED}", "aside")])


def smoothing_page(scenario: Scenario, summary: Summary, sections: list[Section]) -> str:
    def body() -> Iterator[str]:
        yield table((), smoothing.summary_lines(summary), "summary")
        for part in sections:
            yield from section(*part)

    return _page(smoothing.headline(summary), scenario, summary, body())


def alignment_page(scenario: Scenario, summary: Summary, sections: list[Section]) -> str:
    def body() -> Iterator[str]:
        yield table((), alignment.reading_lines(summary), "summary")
        for title, rows in alignment.result_tables(summary).items():
            yield heading(title) + table((), rows, "summary figures" * (len(rows[0]) > 1))
        for part in sections:
            yield from section(*part)
        yield heading("To paste into the scenario") + code(alignment.settings_toml(summary))

    return _page(alignment.headline(summary), scenario, summary, body())
