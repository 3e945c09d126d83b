"""`smooth` and `align`: fits to whole logs on the ground, with their results and files."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Final

from ground.analysis.alignment.doubts import alignment_verdict
from ground.analysis.alignment.solve import align
from ground.analysis.alignment.summary import residual_columns, residual_tables, residual_traces, summarise
from ground.analysis.smoothing.smoother import smooth
from ground.data.tables import Table, join, length, select
from ground.logs.positions import with_track
from ground.logs.reader import SensorLog
from ground.report import alignment, fits, smoothing
from ground.report.chart import Chart
from ground.report.markup import Section
from ground.report.text import Summary
from ground.scenario import Scenario
from hil.recording.outputs import SCENARIO, OutputFolder
from hil.recording.table_files import open_table, table_name

_REPORT, _ALIGNED = "report.html", "aligned.toml"
_ROWS_AT_ONCE: Final = 10_000


def smooth_files(scenario: Scenario) -> tuple[str, ...]:
    return table_name("estimates", scenario), _REPORT


def align_files(scenario: Scenario) -> tuple[str, ...]:
    return table_name("residuals", scenario), _REPORT, _ALIGNED


@dataclass(frozen=True)
class Fitted:
    """Its table, of estimates or of residuals, comes in `pieces`, so that a long one need never be copied whole."""

    scenario: Scenario
    summary: Summary
    table_stem: str
    columns: list[str]
    pieces: Callable[[], Iterator[Table]]
    sections: Callable[[], list[Section]]
    page: Callable[[Scenario, Summary, list[Section]], str]
    describe: Callable[[Summary], str]
    texts: dict[str, str] = field(default_factory=dict)

    @functools.cached_property
    def table(self) -> Table:
        return join(self.pieces())

    def charts(self) -> list[Chart]:
        """The report's first few: the attitude, or the mounts."""
        return self.sections()[0][2]

    def html(self) -> str:
        return self.page(self.scenario, self.summary, self.sections())

    def write(self, folder: OutputFolder) -> None:
        folder.write_summary(self.summary | {"status": "incomplete"})
        for name, text in {SCENARIO: self.scenario.toml(), **self.texts, _REPORT: self.html()}.items():
            folder.write(name, text)
        flags = [name for name in self.columns if name.endswith("_used")]
        file = open_table(folder, table_name(self.table_stem, self.scenario), self.columns, integers=flags)
        for piece in self.pieces():
            file.add(piece)
        file.finish()
        folder.close()
        folder.write_summary(self.summary)


def _with_findings(log: SensorLog, summary: Summary) -> Summary:
    notes = [*log.findings.get("notes", ()), *summary["notes"]]
    return {"verdict": summary["verdict"]} | log.findings | summary | {"notes": notes}


def smooth_log(scenario: Scenario, log: SensorLog) -> Fitted:
    scenario, log = with_track(scenario, log)
    result = smooth(scenario, log.channels)
    estimates, summary = result.estimates, _with_findings(log, result.summary)
    firsts = range(0, length(estimates), _ROWS_AT_ONCE)
    return Fitted(
        scenario,
        summary,
        "estimates",
        [name for name in estimates if name != "time_ns"],
        lambda: (select(estimates, slice(first, first + _ROWS_AT_ONCE)) for first in firsts),
        lambda: fits.smoothing_sections(scenario, summary, estimates, result.residuals),
        fits.smoothing_page,
        smoothing.describe,
    )


def align_log(scenario: Scenario, log: SensorLog, method: str | None = None) -> Fitted:
    scenario, log = with_track(scenario, log)
    found = align(scenario, log.channels, method)
    summary = {"scenario": scenario.name, "status": "complete", **summarise(found)}
    summary = _with_findings(log, summary | {"verdict": alignment_verdict(scenario, log.channels, found, summary)})
    return Fitted(
        scenario,
        summary,
        "residuals",
        residual_columns(found),
        lambda: residual_tables(found, _ROWS_AT_ONCE),
        lambda: fits.alignment_sections(scenario, summary, residual_traces(found)),
        fits.alignment_page,
        alignment.describe_alignment,
        {_ALIGNED: f'extends = "{SCENARIO}"\n\n{alignment.settings_toml(summary)}\n'},
    )
