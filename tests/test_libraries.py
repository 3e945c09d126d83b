"""Each library that we depend on, by way of the product. `.ci/lowest` runs these on the lowest versions allowed.

It runs them uncompiled, so keep them short.
"""

import io
import os
import sys
import zipfile

import numpy as np
import pytest
from click.testing import CliRunner

import hil
from ground import load_scenario
from ground.environment.surroundings import environment_of
from ground.logs.reader import read_logs
from ground.report.axes import time_axis
from ground.report.chart import Chart, to_png
from ground.telemetry.packets import encode
from ground.telemetry.xtce import xtce
from hil.cli import flightsw

TLE = [
    "1 25544U 98067A   19343.69339541  .00001764  00000-0  38792-4 0  9991",
    "2 25544  51.6439 211.2001 0007417  17.6667  85.6398 15.50103472202482",
]
GYRO = {"t": [1.0, 2.0], "gyro_x": [0.1, 0.2], "gyro_y": [0.0, 0.0], "gyro_z": [0.0, 0.0]}


def command(*arguments):
    return CliRunner().invoke(flightsw, list(map(str, arguments)), catch_exceptions=False).stdout


def test_a_run_and_the_batch_estimators_on_its_log(tmp_path):
    command("run", "alignment", "--set", "duration=25", "--estimator", "mekf", "--link", "direct", "--out", tmp_path)
    assert "st1" in command("align", tmp_path / "scenario.toml", tmp_path / "sensors.csv", "--method", "batch")
    assert "st1" in command("smooth", "alignment", tmp_path / "sensors.csv", "--set", "smooth.weight=1")


@pytest.mark.parametrize("name", ["cubesat", "lst"])
def test_a_closed_loop(name):
    assert hil.run(load_scenario(name, {"duration": 3})).summary["status"] == "complete"


def test_a_tle_and_the_field_after_2025(tmp_path):
    (tmp_path / "iss.toml").write_text(
        f"epoch = 2019-12-10T00:00:00Z\norbit.tle = {TLE}\nsensors.mag = {{ kind = 'vector', noise = 50 }}\n"
        "estimators.gyroless = {}"
    )
    position = environment_of(load_scenario(tmp_path / "iss.toml")).path(np.zeros(1))[0, :3]
    assert 6.77e6 < np.linalg.norm(position) < 6.81e6
    result = hil.run(load_scenario("trmm", {"epoch": "2029-06-01T00:00:00Z", "duration": 3}))
    assert result.summary["sensors"]["mag"]["sent"]


def write_parquet(folder, scenario):
    import polars as pl

    pl.DataFrame(GYRO).write_parquet(folder / "log.parquet")


def write_spreadsheet(folder, scenario):
    """By hand, since no writer is installed beside the lowest versions."""
    space = "urn:oasis:names:tc:opendocument:xmlns"
    head = "".join(f'<table:table-cell office:value-type="string" office:string-value="{name}"/>' for name in GYRO)
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = [head, *("".join(map(cell.format, row)) for row in zip(*GYRO.values(), strict=True))]
    with zipfile.ZipFile(folder / "log.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f'<office:document-content xmlns:office="{space}:office:1.0" xmlns:table="{space}:table:1.0">'
            f'<table:table table:name="log">{"".join(f"<table:table-row>{row}</table:table-row>" for row in rows)}'
            "</table:table></office:document-content>",
        )


def write_packets(folder, scenario):
    (folder / "dictionary.xml").write_text(xtce(scenario))
    packets = (encode(scenario.sensors["gyro"].packet, t * 10**9, rate=(t / 10, 0, 0)) for t in (1, 2))
    (folder / "pass.bin").write_bytes(b"".join(packets))
    return {"log.time.column": "TIME_NS", "log.sensors.gyro.columns": [f"gyro_rate_{axis}" for axis in "xyz"]}


@pytest.mark.parametrize("write", [write_parquet, write_spreadsheet, write_packets])
def test_forms_of_log(tmp_path, write):
    scenario = load_scenario("trmm", write(tmp_path, load_scenario("trmm")))
    assert read_logs([tmp_path], scenario).channels["gyro"].values[:, 0].tolist() == GYRO["gyro_x"]


def test_a_picture():
    assert to_png([Chart("title", time_axis(0, 1), time_axis(0, 1))]).startswith(b"\x89PNG")


def test_a_progress_bar(monkeypatch):
    from hil.operations.progress import _start_bar

    monkeypatch.setattr(sys, "stderr", io.StringIO())
    bar = _start_bar("frames")
    bar.update(bar.task_ids[0], completed=1, total=2)
    bar.stop()
    assert bar.tasks[0].percentage == 50


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_serial_port():
    from hil.link.address import parse_address
    from hil.link.messages import Scanner
    from hil.link.serial_line import SYNC_MARKER, Connection

    ours, theirs = os.openpty()
    port = Connection(parse_address(f"serial://{os.ttyname(theirs)}"), Scanner(load_scenario("lst").load, False), 1.0)
    port.send(b"frame")
    assert os.read(ours, 100) == SYNC_MARKER + b"frame"
    port.close()
    os.close(ours)
    os.close(theirs)
