"""The report of a run."""

from collections.abc import Iterator
from html import escape

import numpy as np

from ground.data.flown_frames import FlownFrames
from ground.data.units import format_time
from ground.report.axes import log_axis
from ground.report.chart import Chart
from ground.report.control import ControlCharts
from ground.report.figures import Figures, dotted_rows
from ground.report.history import History
from ground.report.markup import THINNED, page, paragraph, section, table, verdict_box
from ground.report.text import Summary, headline, summary_lines
from ground.scenario import Scenario

_LISTED_EVENTS = 200
_NEES = "The squared error in units of the covariance. Well above 1, the sigmas are too small."
_SCALE = "The scale suits the settled run; anything beyond it lies along the edge."


class Report:
    """An observer of a run."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._history = History(list(scenario.sensors))
        self._control = ControlCharts(scenario)

    def charts(self, summary: Summary) -> list[Chart]:
        """The chief ones: the errors if there is a truth, and otherwise the estimates."""
        figures = Figures(self._history, self._scenario)
        spans = [(finding["start"], finding["end"]) for finding in summary["verdict"]["findings"]]
        charts = figures.whole_attitude() + (figures.errors(attitude=True) or figures.estimates())
        return [chart.shade(spans) for chart in charts]

    def add(self, batch: FlownFrames) -> None:
        self._history.add(batch)
        self._control.add(batch)

    def html(self, summary: Summary) -> str:
        return page(headline(summary), self._body(summary))

    def _body(self, summary: Summary) -> Iterator[str]:
        scenario, figures = self._scenario, Figures(self._history, self._scenario)
        yield paragraph(scenario.description, "aside")
        if summary["status"] != "complete":
            yield paragraph(f"The run stopped early: {summary['failure']}. This covers the frames that ran.", "failure")
        yield from verdict_box(summary["verdict"])
        yield table((), summary_lines(summary), "summary")
        spans = [(finding["start"], finding["end"]) for finding in summary["verdict"]["findings"]]
        axes = figures.errors(attitude=True)
        against = f"Truth less estimate, against the filter's own three sigma. {_SCALE}"
        alone = "There is no truth, so the error is unknown. The residuals below show whether to believe this."
        innovations = [chart for name in scenario.sensors for chart in figures.innovations(name)]
        for title, about, charts in (
            ("Control", "", self._control.charts()),
            ("Attitude", against if axes else alone, figures.whole_attitude() + axes),
            ("Consistency", _NEES, figures.consistency()),
            ("Other errors", "", figures.errors(attitude=False)),
            ("Innovations", f"Reading less prediction, in the sensor's axes. {_SCALE}", innovations),
            ("Estimates", "", figures.estimates()),
        ):
            yield from section(title, about, [chart.shade(spans) for chart in charts])
        yield from _events(summary, [chart.shade(spans) for chart in figures.time_line()])
        yield from _memory(scenario)
        yield from _timing(summary, scenario.flight.period)
        yield paragraph(f"Times count from {scenario.epoch.isoformat()}. {THINNED}", "aside")


def _events(summary: Summary, time_line: list[Chart]) -> Iterator[str]:
    about = "The flight computer throttles a burst of events, so the counts at the top may be higher."
    yield from section("Time line", about, time_line)
    if not time_line:
        yield "<h2>Time line</h2><p>No events, and no rejections.</p>"
    if events := summary["events"][:_LISTED_EVENTS]:
        rows = [
            (f"{e['t']:,.3f}", e["event"], "" if e["reason"] == "none" else e["reason"], e["task"], f"{e['value']:.6g}")
            for e in events
        ]
        label = "The events" if len(events) == len(summary["events"]) else f"The first {len(events)} events"
        listed = table(("t (s)", "event", "reason", "task", "value"), rows)
        yield f"<details><summary>{label}</summary>{listed}</details>"


def _memory(scenario: Scenario) -> Iterator[str]:
    blocks, budget = scenario.load.words, scenario.flight.memory_words
    yield f"<h2>Memory map</h2>{paragraph(f'In 32-bit words, of a budget of {budget:,}.', 'aside')}"
    yield '<table class="memory"><tr><th>block</th><th>words</th><th>place in the budget</th></tr>'
    start = 0
    for name, words in [*blocks.items(), ("free", budget - sum(blocks.values()))]:
        bar = f'class="{"free" * (name == "free")}" style="margin-left:{start / budget:.2%};width:{words / budget:.2%}"'
        yield f"<tr><td>{escape(name)}</td><td>{words:,}</td><td><div {bar}></div></td></tr>"
        start += words
    yield "</table>"


def _timing(summary: Summary, period: float) -> Iterator[str]:
    spreads = {
        "frame time": summary.get("frame_time", {}),
        "lateness": summary.get("real_time", {}).get("lateness", {}),
    }
    times = {f"{name}, {key}": value for name, spread in spreads.items() for key, value in spread.items() if value}
    if not times:
        yield "<h2>Frame timing</h2><p>The flight computer reported no times.</p>"
        return
    times["frame period"] = period
    rows = {f"{name}: {format_time(value)}": np.array([value]) for name, value in times.items()}
    values = np.array(list(times.values()))
    x = log_axis(np.concatenate([values / 2, values * 2]), "time", "s", decades=15)
    yield from section(
        "Frame timing", "Measured on the host of the flight computer.", [dotted_rows("Time for one frame", x, rows)]
    )
