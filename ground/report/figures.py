"""The report's charts of a run over time."""

from collections.abc import Mapping

import numpy as np

from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS
from ground.data.series import Series
from ground.data.tables import QUATERNION
from ground.report.axes import Axis, log_axis, time_axis, value_axis
from ground.report.chart import COLOURS, NARROW, WIDE, Chart, rows_chart
from ground.report.history import History, Trace
from ground.scenario import Scenario

_BAND = "\u00b13\u03c3"


class Figures:
    """Each method returns charts: none, if the run gave nothing to draw."""

    def __init__(
        self, history: History, scenario: Scenario, units: Mapping[str, str] | None = None, settled: float | None = None
    ) -> None:
        self._history, self._scenario = history, scenario
        first, last = (history.first, history.last) if history.first <= history.last else (0.0, 1.0)
        self._time = time_axis(first, last)
        # The start of a run can be a thousand times worse than the rest, and would flatten it.
        self._settled = max(scenario.score.start, first + 0.1 * (last - first)) if settled is None else settled
        fields = [field for packet in scenario.load.telemetry.values() for field in packet.fields]
        self._units = {column: field.unit for field in fields for column in field.columns}
        self._units |= dict.fromkeys(ATTITUDE_ERRORS, "rad") | dict(units or {})

    def _gap(self, series: Series) -> float:
        return max(self._scenario.flight.max_gap, 2 * series.step)

    def _after_settling(self, series: Series) -> Array:
        times, values = series.series()
        return values[times >= self._settled] if len(times) and times[-1] >= self._settled else values

    def _room(self, trace: Trace) -> float:
        """Enough to show the edges of the settled envelope."""
        sigmas = self._after_settling(trace.sigma)
        return 4.5 * float(np.median(sigmas)) if len(sigmas) else 0.0

    def _envelope(self, sigma: Series) -> tuple[Array, Array]:
        times, values = sigma.series()
        return times, 3 * values.clip(0, 1e100)

    def whole_attitude(self, estimator: str = "filter") -> list[Chart]:
        trace = self._history.states.get("attitude", Trace())
        (times, errors), (sigma_times, bound) = trace.values.series(), self._envelope(trace.sigma)
        if not len(times) and not len(sigma_times):
            return []
        title, name = (
            ("Whole attitude error", "error") if len(times) else (f"The {estimator}'s own uncertainty", "3\u03c3")
        )
        y = log_axis(np.concatenate([errors, bound]), name, "rad")
        chart = Chart(title, self._time, y, WIDE, 230)
        chart.band(sigma_times, 0, bound, "3\u03c3, root sum of squares", self._gap(trace.sigma))
        chart.line(times, errors, "first", "error", self._gap(trace.values))
        return [chart]

    def consistency(self) -> list[Chart]:
        times, values = self._history.nees.series()
        if not len(times):
            return []
        chart = Chart("NEES for each state", self._time, log_axis(np.append(values, [0.5, 2]), "NEES", ""), WIDE)
        chart.rule(y=1.0, label="ideal")
        chart.line(times, values, "first", gap=self._gap(self._history.nees))
        return [chart]

    def about_zero(self, title: str, name: str, unit: str, trace: Trace, width: int, scattered: bool = False) -> Chart:
        settled = self._after_settling(trace.values)
        sizes = np.abs(settled if len(settled) else self._after_settling(trace.refused))
        reach = max(float(np.quantile(sizes, 0.99)) if len(sizes) else 0.0, self._room(trace))
        chart = Chart(title, self._time, value_axis(-reach, reach, name, unit), width)
        times, bound = self._envelope(trace.sigma)
        chart.band(times, -bound, bound, _BAND, self._gap(trace.sigma))
        times, values = trace.values.series()
        if scattered and not trace.values.step:
            chart.dots(times, values, "first")
        else:
            chart.line(times, values, "first", gap=self._gap(trace.values))
        chart.dots(*trace.refused.series(), "refused", "rejected")
        return chart

    def errors(self, attitude: bool) -> list[Chart]:
        """Of the attitude about each axis, or of the other states."""
        history = self._history
        names = [n for n in history.states if n in history.with_truth and n != "attitude"]
        names = [name for name in names if (name in (*ATTITUDE_ERRORS, "angle")) == attitude]
        width = WIDE if len(names) == 1 else NARROW
        return [self.about_zero(_title(n), "error", self._units.get(n, ""), history.states[n], width) for n in names]

    def estimates(self) -> list[Chart]:
        """The states for which there is no truth, but for any that stay zero, as a bias does with no gyro."""
        history, charts = self._history, []
        if "qw" in history.states and "attitude" not in history.with_truth:
            chart = Chart("Attitude quaternion", self._time, value_axis(-1, 1, "component", ""), WIDE)
            for name, style in zip(QUATERNION, COLOURS, strict=False):
                series = history.states[name].values
                chart.line(*series.series(), style, name, self._gap(series))
            charts.append(chart)
        for name, trace in history.states.items():
            if name not in (*history.with_truth, *QUATERNION) and trace.values.series()[1].any():
                charts.append(self._estimate(name, trace))
        return charts

    def _estimate(self, name: str, trace: Trace) -> Chart:
        (times, values), (sigma_times, bound) = trace.values.series(), self._envelope(trace.sigma)
        settled, room = self._after_settling(trace.values), self._room(trace)
        y = value_axis(float(settled.min()) - room, float(settled.max()) + room, "estimate", self._units.get(name, ""))
        chart = Chart(_title(name), self._time, y)
        if len(sigma_times):
            bound = np.interp(times, sigma_times, bound)
            chart.band(times, values - bound, values + bound, _BAND, self._gap(trace.values))
        chart.line(times, values, "first", gap=self._gap(trace.values))
        return chart

    def innovations(self, name: str) -> list[Chart]:
        traces = zip("xyz", self._history.innovations.get(name, ()), strict=False)
        drawn = {axis: trace for axis, trace in traces if len(trace.sigma.series()[0])}
        unit, alone = self._scenario.sensors[name].innovation_unit, len(drawn) == 1
        return [
            self.about_zero(
                name if alone else f"{name} {axis}", "residual", unit, trace, WIDE if alone else NARROW, True
            )
            for axis, trace in drawn.items()
        ]

    def time_line(self) -> list[Chart]:
        rows = {label: marks.series()[0] for label, marks in self._history.marks.items()}
        return [dotted_rows("Events and rejections", self._time, rows)] if rows else []


def dotted_rows(title: str, x: Axis, rows: dict[str, Array]) -> Chart:
    chart = rows_chart(title, x, list(rows))
    for row, (name, values) in enumerate(rows.items()):
        chart.dots(values, row, "large refused" if name.endswith("rejected") else "large")
    return chart


def _title(name: str) -> str:
    return f"About body {name[-1]}" if name in ATTITUDE_ERRORS else name.replace("_", " ")
