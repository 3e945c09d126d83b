"""The observer that writes a run into its `--out` folder."""

import contextlib
from typing import Any

from ground.analysis.calibration import calibrated_toml, calibration_settings
from ground.data.errors import RunError
from ground.data.flown_frames import FlownFrames
from ground.logs.writer import LogWriter
from ground.report.page import Report
from ground.scenario import Scenario
from ground.telemetry.estimates import EstimateReader
from hil.recording.outputs import CALIBRATED, RECORDING, STARTING_POINT, OutputFolder
from hil.recording.table_files import CsvFile, ParquetFile, open_table, table_name


class Recorder:
    """A `simulated` run has a truth and a sensor log as well."""

    def __init__(self, folder: OutputFolder, scenario: Scenario, simulated: bool) -> None:
        self._folder, self._scenario, self._simulated = folder, scenario, simulated
        self._columns = {"estimates": EstimateReader(scenario.load).columns}
        self._own_columns = getattr(scenario.truth and scenario.truth.options, "columns", ())
        if simulated:
            self._columns["truth"] = [c for c in self._columns["estimates"] if not c.startswith("sigma_")]
            self._columns["truth"] += [c for c in self._own_columns if c not in self._columns["truth"]]
        self._log = LogWriter(scenario.sensors, scenario.faults, with_positions="position_x" in self._own_columns)
        self._report = Report(scenario)
        self._tables: dict[str, CsvFile | ParquetFile] = {}

    def begin(self, opening: bytes, summary: dict[str, Any], resumed_from: bytes | None = None) -> None:
        self._folder.write_summary({**summary, "status": "incomplete"})
        self._folder.write("scenario.toml", self._scenario.toml())
        if resumed_from:
            self._folder.write(STARTING_POINT, resumed_from)
        self._folder.append(RECORDING, opening)
        for stem, columns in self._columns.items():
            self._tables[stem] = open_table(self._folder, table_name(stem, self._scenario), columns)

    def add(self, batch: FlownFrames) -> None:
        self._folder.append(RECORDING, batch.traffic)
        self._report.add(batch)
        self._tables["estimates"].add(batch.estimates)
        if self._simulated:
            self._tables["truth"].add(batch.world if self._own_columns else batch.truth)
            readings = self._log.rows(batch.channels, batch.world)
            if "sensors" not in self._tables:
                name = table_name("sensors", self._scenario)
                self._tables["sensors"] = open_table(self._folder, name, self._log.columns, self._log.integers)
            self._tables["sensors"].add(readings)

    def end(self, summary: dict[str, Any]) -> None:
        for finish in (*(table.finish for table in self._tables.values()), self._folder.settle):
            try:
                finish()
            except RunError as error:
                if summary["status"] == "complete":
                    summary |= {"status": "failed", "failure": str(error)}
        self._folder.close()
        if summary["status"] == "complete" and (found := calibration_settings(self._scenario, summary["final"])):
            self._folder.write(CALIBRATED, calibrated_toml(self._scenario, found))
        self._folder.write_summary(summary)
        # If the disk has already stopped the run, that first failure is the one to tell.
        with contextlib.nullcontext() if summary["status"] == "complete" else contextlib.suppress(RunError):
            self._folder.write("report.html", self._report.html(summary))
