"""The observer that writes a run into its `--out` folder."""

import contextlib
from typing import Any

from ground.analysis.calibration import calibrated_toml, calibration_settings
from ground.data.errors import RunError
from ground.data.flown_frames import FlownFrames
from ground.data.tables import csv_header, csv_rows
from ground.logs.writer import LogWriter
from ground.report.page import Report
from ground.scenario import Scenario
from ground.telemetry.estimates import EstimateReader
from hil.recording.outputs import CALIBRATED, RECORDING, STARTING_POINT, OutputFolder


class Recorder:
    """A `simulated` run has a truth and a sensor log as well."""

    def __init__(self, folder: OutputFolder, scenario: Scenario, simulated: bool) -> None:
        self._folder, self._scenario, self._simulated = folder, scenario, simulated
        self._columns = {"estimates.csv": EstimateReader(scenario.load).columns}
        self._own_columns = getattr(scenario.truth and scenario.truth.options, "columns", ())
        if simulated:
            self._columns["truth.csv"] = [c for c in self._columns["estimates.csv"] if not c.startswith("sigma_")]
            self._columns["truth.csv"] += [c for c in self._own_columns if c not in self._columns["truth.csv"]]
        self._log = LogWriter(scenario.sensors, scenario.faults, with_positions="position_x" in self._own_columns)
        self._report = Report(scenario)

    def begin(self, opening: bytes, summary: dict[str, Any], resumed_from: bytes | None = None) -> None:
        self._folder.write_summary({**summary, "status": "incomplete"})
        self._folder.write("scenario.toml", self._scenario.toml())
        if resumed_from:
            self._folder.write(STARTING_POINT, resumed_from)
        self._folder.append(RECORDING, opening)
        for name, columns in self._columns.items():
            self._folder.append(name, csv_header(columns))

    def add(self, batch: FlownFrames) -> None:
        self._report.add(batch)
        self._folder.append(RECORDING, batch.traffic)
        self._folder.append("estimates.csv", csv_rows(batch.estimates, self._columns["estimates.csv"]))
        if self._simulated:
            truth = batch.world if self._own_columns else batch.truth
            self._folder.append("truth.csv", csv_rows(truth, self._columns["truth.csv"]))
            self._folder.append("sensors.csv", self._log.text(batch.channels, batch.world))

    def end(self, summary: dict[str, Any]) -> None:
        self._folder.close()
        if summary["status"] == "complete" and (found := calibration_settings(self._scenario, summary["final"])):
            self._folder.write(CALIBRATED, calibrated_toml(self._scenario, found))
        self._folder.write_summary(summary)
        # If the disk has already stopped the run, that first failure is the one to tell.
        with contextlib.nullcontext() if summary["status"] == "complete" else contextlib.suppress(RunError):
            self._folder.write("report.html", self._report.html(summary))
