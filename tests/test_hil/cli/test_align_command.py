import json
import tomllib

import numpy as np
import pytest
from alignment_cases import OUTLIERS, relative_errors, simulate
from click.testing import CliRunner
from helpers import ARCSEC, flightsw, read_csv

import ground
import hil.cli
from ground.logs.writer import LogWriter


@pytest.fixture(scope="module")
def case():
    return simulate(OUTLIERS)


@pytest.fixture
def log(case, tmp_path):
    (tmp_path / "log.csv").write_bytes(LogWriter(case.scenario.sensors).text(case.channels))
    return tmp_path / "log.csv"


def align(*arguments):
    return CliRunner().invoke(hil.cli.flightsw, ["align", *map(str, arguments)], catch_exceptions=False).stdout


def test_the_printed_mounts_can_be_pasted_and_leave_nothing_to_correct(case, log, tmp_path):
    pasted = flightsw("align", "alignment", log).stdout.partition("# Corrected mounts")[2]
    mounts = {name: table["mount"] for name, table in tomllib.loads(pasted)["sensors"].items() if "mount" in table}
    assert np.abs(relative_errors(mounts, case.true_mounts)).max() < 15 * ARCSEC
    (tmp_path / "mine.toml").write_text(f'extends = "alignment"\n{pasted}')
    again = json.loads(align(tmp_path / "mine.toml", log, "--json"))
    assert np.abs(list(again["misalignments"].values())).max() < ARCSEC


def test_out_holds_the_summary_a_corrected_scenario_and_the_residuals(case, log, tmp_path):
    out = tmp_path / "out"
    summary = json.loads(align("alignment", log, "--method", "kalman", "--json", "--out", out))
    assert json.loads((out / "summary.json").read_text()) == summary
    assert np.shape(summary["covariance"]) == (9, 9) and summary["launch_shock"]["samples"] == 6
    aligned = ground.load_scenario(out / "aligned.toml")
    assert aligned.sensors["sun"].mount == pytest.approx(summary["mounts"]["sun"], abs=1e-12)
    residuals = read_csv(out / "residuals.csv")
    rejected = residuals["st1_used"] == 0
    assert rejected.sum() == case.world.findings()["outliers"]["st1"]
    assert np.hypot(residuals["st1_x"], residuals["st1_y"])[rejected] == pytest.approx(600 * ARCSEC, rel=0.05)
    with pytest.raises(ground.InputError, match="already holds other results"):
        align("alignment", log, "--method", "batch", "--out", out)
