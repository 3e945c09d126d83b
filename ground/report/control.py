"""The report's charts of a spacecraft under control, one below another on one time axis."""

from collections import defaultdict

import numpy as np

from flightsw.control.modes import Mode
from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames
from ground.data.series import Series
from ground.data.tables import stack
from ground.report.axes import Axis, log_axis, time_axis, value_axis
from ground.report.chart import WIDE, Chart, colour
from ground.scenario import Scenario

_RATES = ("rate_x", "rate_y", "rate_z")
_HEIGHT = 170
_RATE, _ERRORS, _STATES = "Body rate", "Pointing and knowledge errors", "mode and eclipses"


class ControlCharts:
    """An observer of a run."""

    def __init__(self, scenario: Scenario) -> None:
        self._actuators = scenario.actuators
        self._modes = [
            p.name
            for name, p in scenario.load.telemetry.items()
            if scenario.load.slots[name].type == "attitude-control"
        ]
        self._series: defaultdict[str, defaultdict[str, Series]] = defaultdict(lambda: defaultdict(Series))

    def add(self, batch: FlownFrames) -> None:
        if not self._actuators:
            return

        def keep(chart: str, label: str, time_ns: Array, values: Array) -> None:
            if len(time_ns):
                self._series[chart][label].add(time_ns / NANOSECONDS, values)

        moving = batch.world if "rate_x" in batch.world else batch.estimates
        for axis, values in zip("xyz", stack(moving, _RATES).T, strict=True):
            keep(_RATE, axis, moving["time_ns"], values)
        for label, table, column in (
            ("pointing", batch.world, "pointing_error"),
            ("knowledge", batch.errors, "attitude"),
        ):
            if column in table:
                keep(_ERRORS, label, table["time_ns"], table[column])
        for name in self._actuators.keys() & batch.channels.keys():
            for index, values in enumerate(batch.channels[name].values.T):
                keep(name, str(index), batch.channels[name].time_ns, values)
        for name in self._modes:
            keep(_STATES, "mode", batch.packets[name]["time_ns"], batch.packets[name]["mode"])
        if "eclipse" in batch.world:
            keep(_STATES, "eclipse", batch.world["time_ns"], batch.world["eclipse"])

    def charts(self) -> list[Chart]:
        """None, unless the actuators have reported."""
        lines = {chart: {label: s.series() for label, s in each.items()} for chart, each in self._series.items()}
        times = [t for name in self._actuators for t, _ in lines.get(name, {}).values() if len(t)]
        if not times:
            return []
        time, states = time_axis(times[0][0], times[0][-1]), lines.get(_STATES, {})
        drawn = {_RATE: (_RATE, "rate", "rad/s"), _ERRORS: (_ERRORS, "error", "rad")}
        for name, device in self._actuators.items():
            drawn[name] = (f"{name}: {device.values[0].name}", device.values[0].name, device.values[0].unit)
        charts = []
        for key, (title, name, unit) in drawn.items():
            if len(values := np.concatenate([[], *(y for _, y in lines.get(key, {}).values())])):
                y = (
                    log_axis(values, name, unit, 5)
                    if key == _ERRORS
                    else value_axis(values.min(), values.max(), name, unit)
                )
                charts.append(_shaded(Chart(title, time, y, WIDE, _HEIGHT), states))
                for number, (label, line) in enumerate(lines[key].items()):
                    charts[-1].line(*line, colour(number), label)
        if "mode" in states:
            y = Axis(-0.5, len(Mode) - 0.5, "", names=tuple(mode.name.lower() for mode in Mode))
            charts.append(_shaded(Chart("Mode", time, y, WIDE, _HEIGHT), states))
            charts[-1].line(*states["mode"], colour(0))
        return charts


def _shaded(chart: Chart, states: dict[str, tuple[Array, Array]]) -> Chart:
    if "eclipse" in states:
        times, dark = states["eclipse"]
        chart.band(times, chart.y.low, np.where(dark > 0, chart.y.high, np.nan), "eclipse")
    return chart
