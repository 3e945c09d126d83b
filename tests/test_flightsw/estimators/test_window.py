import numpy as np
import pytest
from helpers import ARCSEC, angles_between, read_csv, rms

import hil
from ground import load_scenario


def changed_log(data, path, change):
    rows = np.loadtxt(data / "spinner/log.csv", delimiter=",", skiprows=1)
    change(rows)
    np.savetxt(path, rows, fmt=("%.12f", "%d", "%d"), delimiter=",", header="t,slit,star", comments="")
    return path


def test_reaches_the_bound_with_an_honest_covariance_and_loses_no_sighting():
    results = [hil.run(load_scenario("spinner", seed=seed)) for seed in range(100)]
    assert rms([result.errors["attitude"][-1] for result in results]) <= 7 * ARCSEC
    assert 5.5 <= np.mean([result.errors["nees"][-1] for result in results]) <= 8.5
    assert {result.summary["sensors"]["mapper"]["used"] for result in results} == {400}


@pytest.mark.parametrize("row", [100, 250, 390])
def test_a_late_sighting_is_refused_but_still_gets_its_row(data, tmp_path, row):
    def delay(rows):
        rows[row, 0] += 0.05

    clean = hil.estimate(load_scenario("spinner"), [data / "spinner/log.csv"])
    late = hil.estimate(load_scenario("spinner"), [changed_log(data, tmp_path / "late.csv", delay)])
    assert late.summary["sensors"]["mapper"]["reasons"] == {"gated": 1}
    assert angles_between(clean.estimates, late.estimates)[-1] < 2 * ARCSEC


def test_restarts_when_the_gate_keeps_refusing(data, tmp_path):
    def step_the_clock(rows):
        rows[100:, 0] += 0.3

    result = hil.estimate(load_scenario("spinner"), [changed_log(data, tmp_path / "step.csv", step_the_clock)])
    assert [(event["event"], event["reason"]) for event in result.summary["events"]] == [("restarted", "gate")]
    assert angles_between(result.estimates, read_csv(data / "spinner/truth.csv"))[-1] < 20 * ARCSEC
