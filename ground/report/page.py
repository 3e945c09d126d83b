"""The page itself. Every text passes through `escape` on its way in."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np

from ground.data.flown_frames import FlownFrames
from ground.data.units import format_time
from ground.report.axes import log_axis
from ground.report.chart import STYLE_SHEET, Chart
from ground.report.control import ControlCharts
from ground.report.figures import Figures, dotted_rows
from ground.report.history import History
from ground.report.text import Summary, headline, summary_lines
from ground.report.verdict import flags_to_try, span_text, verdict_sentence
from ground.scenario import Scenario

_LISTED_EVENTS = 200
_OPEN_FINDINGS = 12
_NEES = "The squared error in units of the covariance. Well above 1, the sigmas are too small."
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_THINNED = "A long series is drawn through its least and greatest value in each step of time, so no peak is lost."
_SCALE = "The scale suits the settled run; anything beyond it lies along the edge."


class Report:
    """An observer of a run."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._history = History(list(scenario.sensors))
        self._control = ControlCharts(scenario)

    def add(self, batch: FlownFrames) -> None:
        self._history.add(batch)
        self._control.add(batch)

    def html(self, summary: Summary) -> str:
        title, style = (
            escape(headline(summary)),
            Path(__file__).with_name("style.css").read_text() + STYLE_SHEET.read_text(),
        )
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
            f"<title>{title}</title>\n<style>\n{style}</style></head>\n<body><h1>{title}</h1>\n"
            + "\n".join(self._body(summary))
            + "\n</body></html>\n"
        )

    def _body(self, summary: Summary) -> Iterator[str]:
        scenario, figures = self._scenario, Figures(self._history, self._scenario)
        yield _paragraph(scenario.description, "aside")
        if summary["status"] != "complete":
            yield _paragraph(
                f"The run stopped early: {summary['failure']}. This covers the frames that ran.", "failure"
            )
        yield from _verdict(summary["verdict"])
        yield _table((), summary_lines(summary), "summary")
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
            yield from _section(title, about, [chart.shade(spans) for chart in charts])
        yield from _events(summary, [chart.shade(spans) for chart in figures.time_line()])
        yield from _memory(scenario)
        yield from _timing(summary, scenario.flight.period)
        yield _paragraph(f"Times count from {scenario.epoch.isoformat()}. {_THINNED}", "aside")


def _paragraph(text: str, style: str) -> str:
    return f'<p class="{style}">{escape(text)}</p>' if text else ""


def _table(head: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in head)] if head else []
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return f'<table class="{style}">{"".join(f"<tr>{line}</tr>" for line in lines)}</table>'


def _verdict(verdict: Summary) -> Iterator[str]:
    yield f'<div class="verdict {verdict["level"]}"><p><b>Verdict</b> {escape(verdict_sentence(verdict))}</p>'
    if findings := verdict["findings"]:
        rows = [(span_text(f), f["code"], f.get("sensor", ""), f["text"]) for f in findings]
        table = _table(("in doubt, and shaded", "finding", "sensor", "why"), rows, "findings")
        many = f"<details><summary>{len(rows):,} findings</summary>{table}</details>"
        yield table if len(rows) <= _OPEN_FINDINGS else many
    if flags := flags_to_try(verdict):
        yield f"<p>Try <code>{escape(flags)}</code></p>"
    yield "</div>"


def _section(title: str, about: str, charts: list[Chart]) -> Iterator[str]:
    if charts:
        yield f'<h2>{title}</h2>{_paragraph(about, "aside")}<div class="charts">'
        yield from (chart.svg() for chart in charts)
        yield "</div>"


def _events(summary: Summary, time_line: list[Chart]) -> Iterator[str]:
    about = "The flight computer throttles a burst of events, so the counts at the top may be higher."
    yield from _section("Time line", about, time_line)
    if not time_line:
        yield "<h2>Time line</h2><p>No events, and no rejections.</p>"
    if events := summary["events"][:_LISTED_EVENTS]:
        rows = [
            (f"{e['t']:,.3f}", e["event"], "" if e["reason"] == "none" else e["reason"], e["task"], f"{e['value']:.6g}")
            for e in events
        ]
        label = "The events" if len(events) == len(summary["events"]) else f"The first {len(events)} events"
        table = _table(("t (s)", "event", "reason", "task", "value"), rows)
        yield f"<details><summary>{label}</summary>{table}</details>"


def _memory(scenario: Scenario) -> Iterator[str]:
    blocks, budget = scenario.load.words, scenario.flight.memory_words
    yield f"<h2>Memory map</h2>{_paragraph(f'In 32-bit words, of a budget of {budget:,}.', 'aside')}"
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
    yield from _section(
        "Frame timing", "Measured on the host of the flight computer.", [dotted_rows("Time for one frame", x, rows)]
    )
