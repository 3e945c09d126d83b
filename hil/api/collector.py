"""The observer that keeps a run in memory, for its `Result`."""

from typing import Any

from ground.data.flown_frames import FlownFrames
from ground.data.tables import Table, join
from ground.report.page import Report
from ground.report.text import describe
from ground.scenario import Scenario
from hil.api.results import Later, Result, Views, in_seconds


class Collector:
    def __init__(self, scenario: Scenario) -> None:
        self._report = Report(scenario)
        self._tables: list[tuple[Table, Table, Table]] = []

    def add(self, batch: FlownFrames) -> None:
        self._report.add(batch)
        self._tables.append((batch.estimates, batch.truth, batch.errors))

    def result(self, summary: dict[str, Any]) -> Result:
        report = self._report
        estimates, truth, errors = (in_seconds(join(tables[part] for tables in self._tables)) for part in range(3))
        views = Views(describe(summary), Later(lambda: report.html(summary)), Later(lambda: report.charts(summary)))
        return Result(estimates, truth, errors, summary, views)
