import math

import numpy as np
import pytest

import hil
from ground.analysis.verdict import orbit_findings
from ground.data.readings import Channel
from ground.scenario import load_scenario

# Its epoch is 2019-12-09 16:38:29.
TLE = [
    "1 25544U 98067A   19343.69339541  .00001764  00000-0  38792-4 0  9991",
    "2 25544  51.6439 211.2001 0007417  17.6667  85.6398 15.50103472202482",
]
DAY = 86_400


def station(epoch, **more):
    return load_scenario("sampex", {"epoch": np.datetime64(epoch, "s").item(), "orbit.tle": TLE, **more})


def spans(epoch, days, references=None):
    channel = Channel(np.array([0, days * DAY * 10**9]), np.ones((2, 3)), references)
    return [(f.start / DAY, f.end / DAY) for f in orbit_findings(station(epoch), {"mag": channel})]


def test_only_the_readings_that_are_weeks_from_the_tle_are_in_doubt():
    assert spans("2019-12-01T16:38:29", 20) == []
    assert spans("2019-12-09T16:38:29", 20) == [(pytest.approx(14, abs=1e-4), math.inf)]
    assert spans("2019-11-19T16:38:29", 20) == [(-math.inf, pytest.approx(6, abs=1e-4))]


def test_a_log_with_its_own_references_needs_no_orbit():
    assert spans("2020-01-20", 1, np.ones((2, 3))) == []


def test_a_log_gets_the_finding_and_a_simulation_of_that_orbit_does_not(tmp_path):
    scenario = station("2020-01-09T17:00", duration=50)
    assert hil.run(scenario).summary["verdict"]["level"] == "good"
    (tmp_path / "log.csv").write_text("t,mag_x,mag_y,mag_z\n5,20000,0,10000\n10,20000,100,10000\n")
    findings = hil.estimate(scenario, [tmp_path / "log.csv"]).summary["verdict"]["findings"]
    assert any(f["code"] == "orbit" and "31 days after orbit.tle" in f["text"] for f in findings)
