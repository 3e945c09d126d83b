from datetime import UTC, datetime

import numpy as np
import pytest
from flights import error_deg, simulate
from helpers import ARCSEC, DEGREE, angles_between, attitudes, read_csv
from scipy.spatial.transform import Rotation

import hil
from ground.data.errors import InputError
from ground.data.tables import join
from ground.logs.writer import LogWriter
from ground.scenario import load_scenario
from hil.flying.runner import make_world

TLE = [
    "1 25544U 98067A   19343.69339541  .00001764  00000-0  38792-4 0  9991",
    "2 25544  51.6439 211.2001 0007417  17.6667  85.6398 15.50103472202482",
]


def world(name, settings):
    segments = list(make_world(load_scenario(name, settings)).segments())
    values = {key: np.vstack([s.channels[key].values for s in segments]) for key in segments[0].channels}
    return join(segment.truth for segment in segments), values


@pytest.mark.parametrize(("name", "step"), [("trmm", 10), ("sampex", 1)])
def test_the_attitude_is_that_of_an_independent_simulation(name, step, data):
    truth, _ = world(name, {"duration": 1000})
    ours = {column: values[::step] for column, values in truth.items()}
    theirs = {column: values[: len(ours["qw"])] for column, values in read_csv(data / name / "truth.csv").items()}
    # Theirs has no J2 and a fixed Sun.
    assert angles_between(ours, theirs).max() < 0.2 * DEGREE


def test_the_sun_is_seen_as_often_as_in_an_independent_simulation(data):
    seen = np.isfinite(read_csv(data / "trmm" / "log.csv")["sun_x"]).sum()
    assert len(world("trmm", {})[1]["sun"]) == pytest.approx(seen, rel=0.01)


def test_the_segments_make_no_difference():
    settings = {"duration": 500, "truth.sensors.mag.correlated_noise": 100}
    whole, cut = world("trmm", settings)[1], world("trmm", {**settings, "link.batch": 37})[1]
    for name, values in whole.items():
        np.testing.assert_allclose(cut[name], values, rtol=1e-12, atol=1e-15)


def test_correlated_error_has_its_size_and_time():
    quiet = {"truth.sensors.mag.noise": 0, "flight.period": 1}
    truth, exact = world("sampex", quiet)
    _, noisy = world("sampex", {**quiet, "truth.sensors.mag": {"correlated_noise": 300, "correlation_time": 20}})
    error = attitudes(truth).apply(noisy["mag"] - exact["mag"])
    assert error.std() == pytest.approx(300, rel=0.06)
    assert np.mean(error[20:] * error[:-20]) / error.var() == pytest.approx(np.exp(-1), abs=0.06)


def test_mounts_trackers_and_fixed_vectors_agree_with_the_flight_code():
    mounts = Rotation.random(4, rng=3).as_quat().tolist()
    settings = {
        "duration": 2000,
        "score.start": 100,
        "sensors.gyro.mount": mounts[0],
        "sensors.mag.mount": mounts[1],
        "sensors.tracker": {"kind": "attitude", "noise_arcsec": [5, 5, 40], "mount": mounts[2]},
        "sensors.beacon": {"kind": "vector", "noise": 1e-3, "reference": [1, 2, 3], "mount": mounts[3]},
        "truth.sensors.tracker.every": 4,
        "tasks.gyroless": False,
        "tasks.mode": False,
    }
    summary = simulate("trmm", settings).summary
    assert summary["sensors"]["tracker"]["sent"] == 501
    assert summary["errors"]["attitude"]["rms"] < 10 * ARCSEC
    for name in ("mag", "sun", "tracker", "beacon"):
        assert summary["sensors"][name]["innovation_ratio"] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("orbit", [{}, {"orbit.tle": TLE, "epoch": datetime(2019, 12, 9, tzinfo=UTC)}])
def test_its_log_gives_the_same_attitudes_with_no_truth(orbit, tmp_path):
    settings = {"duration": 5000, "score.start": 3000, **orbit}
    scenario, log = load_scenario("trmm", settings), tmp_path / "sensors.csv"
    writer = LogWriter(scenario.sensors)
    log.write_bytes(b"".join(writer.text(segment.channels) for segment in make_world(scenario).segments()))
    assert "_ref_" not in log.read_text()
    flown, logged = hil.run(scenario), hil.estimate(load_scenario("trmm", {**settings, "truth": False}), [log])
    assert error_deg(flown) < 0.01
    for column in ("t", "qx", "qy", "qz", "qw"):
        np.testing.assert_array_equal(logged.estimates[column], flown.estimates[column])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"truth.sensors.gyro.every": 2}, "gyro.every does not apply"),
        ({"sensors.extra": {"kind": "vector", "noise": 1}}, "extra needs a reference"),
        ({"sensors.extra": {"kind": "angle", "noise": 1}}, "only gyros"),
    ],
)
def test_what_cannot_be_simulated_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        make_world(load_scenario("trmm", settings))
