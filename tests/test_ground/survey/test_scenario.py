"""`init`, and then `estimate` with no edit."""

import functools
import tomllib
from collections import Counter
from datetime import UTC, datetime

import dashboards
import hand_held
import numpy as np
import pytest
from disguises import outcome
from hand_held import tilts
from helpers import ARCSEC, DEGREE, attitudes, flightsw, init_then_estimate, read_csv
from scipy.spatial.transform import Rotation

from ground import InputError, load_scenario
from ground.environment.surroundings import environment_of
from ground.survey.scenario import survey

START = datetime(2025, 12, 15, 22, 30, tzinfo=UTC)


@pytest.fixture
def init(tmp_path):
    return functools.partial(init_then_estimate, tmp_path)


def outcomes(seeds, folder):
    for seed in seeds:
        (folder / str(seed)).mkdir()
    return Counter(outcome(seed, folder / str(seed)) for seed in seeds)


def test_disguised_logs_are_recovered(tmp_path):
    found = outcomes(range(10), tmp_path)
    assert found["recovered"] >= 9
    assert found["recovered"] + found["declined"] == 10


@pytest.mark.slow
def test_many_disguised_logs_are_recovered(tmp_path):
    found = outcomes(range(1000, 1200), tmp_path)
    assert found["recovered"] >= 180
    assert found["recovered"] + found["declined"] == 200


@pytest.mark.parametrize("style", ["slews", "one axis"])
def test_a_dashboards_export_is_followed_through_its_jumps(tmp_path, style):
    errors, missed, _, _ = dashboards.trial(dashboards.STYLES[style], 0, tmp_path)
    assert np.median(errors) < 2
    assert missed == 0


@pytest.mark.parametrize("style", ["brief"])
def test_a_hand_held_units_tilt_is_that_of_vqf(tmp_path, style):
    (from_vqf, _, _), scenario, needs, _ = hand_held.trial(hand_held.STYLES[style], 0, tmp_path)
    assert (list(scenario["sensors"]), needs) == (["gyro", "acc", "mag"], [])
    assert from_vqf < 2


@pytest.mark.parametrize("source", ["tle", "positions"])
def test_an_orbit_brings_the_field_and_the_sun(tmp_path, init, source):
    tle = (
        "1 25544U 98067A   25349.50000000  .00016717  00000-0  10270-3 0  9005",
        "2 25544  51.6400 208.9163 0006317  69.9862  25.2906 15.49560532    19",
    )
    world = environment_of(load_scenario("trmm", {"epoch": START, "orbit.tle": tle}))
    random, t, rate = np.random.default_rng(3), np.arange(900.0), np.array([0.02, -0.01, 0.03])
    body, states = Rotation.from_rotvec([1, 2, -0.5]) * Rotation.from_rotvec(np.outer(t, rate)), world.path(t)
    parts = {
        "gyro": rate + random.normal(1e-3, 1e-4, (900, 3)),
        "mag": (body.inv().apply(world.field(t, 10)) + random.normal(0, 100, (900, 3))) / 1e3,
        "sun": body.inv().apply(world.sun(t, states)) + random.normal(0, 0.003, (900, 3)),
    }
    if source == "positions":
        parts["gps_pos"] = np.einsum("nij,nj->ni", world.sky.to_earth_fixed(t), states[:, :3]) / 1e3
    header = "unix," + ",".join(f"{name}_{axis}" for name in parts for axis in "xyz")
    np.savetxt(
        tmp_path / "log.csv", np.column_stack([START.timestamp() + t, *parts.values()]), delimiter=",", header=header
    )
    scenario, needs, estimate = init(tmp_path / "log.csv", tle=tle if source == "tle" else None)
    assert (scenario["epoch"], needs) == (START, [])
    assert [scenario["sensors"][name]["reference"] for name in ("mag", "sun")] == ["field", "sun"]
    assert (attitudes(estimate().estimates)[-300:].inv() * body[-300:]).magnitude().max() < 0.3 * DEGREE


def test_what_cannot_be_known_is_asked_for_and_not_invented(tmp_path):
    (tmp_path / "log.csv").write_text("t,Bx,By,Bz\n" + "".join(f"{t},30,{t},-12\n" for t in range(20)))
    done = flightsw("init", tmp_path / "log.csv")
    assert "reference" not in tomllib.loads(done.stdout)["sensors"]["mag"]
    assert "# NEEDED: there can be no estimate without mag" in done.stdout
    assert "--tle" in done.stderr


def test_logs_with_no_attitude_sensor_are_refused(tmp_path):
    (tmp_path / "log.csv").write_text("t,wheel_x,wheel_y,wheel_z\n1,2,3,4\n")
    with pytest.raises(InputError, match=r"found no quaternion.*left out wheel_x"):
        survey([tmp_path / "log.csv"])


def test_broad(data, init):
    truth, (_, needs, estimate) = read_csv(data / "broad" / "truth.csv"), init(data / "broad" / "log.csv")
    estimates = estimate().estimates
    ours = attitudes(estimates)[np.searchsorted(estimates["t"], truth["t"] - 1e-6)]
    assert not needs
    assert np.sqrt(np.mean(tilts(ours, attitudes(truth)) ** 2)) < 1.5 * DEGREE


def test_sentinel_2as_trackers_give_their_relative_mount(data, init):
    scenario, needs, estimate = init(data / "sentinel2a" / "st1.csv", data / "sentinel2a" / "st2.csv")
    first = Rotation.from_quat([0.964928337, -0.042881922, 0.01145405, -0.258733936])
    second = Rotation.from_quat([0.709849639, -0.330716358, 0.261427805, -0.564265614])
    assert (
        Rotation.from_quat(scenario["sensors"]["st2"]["mount"]).inv() * first.inv() * second
    ).magnitude() < 5 * ARCSEC
    assert (needs, estimate().summary["verdict"]["level"]) == ([], "good")
