import numpy as np
import pytest
from flights import attitude_sigma, error_deg, events, logged_error_deg, simulate
from helpers import ARCSEC, DEGREE, EXAMPLES, attitudes, read_csv, rms
from scipy.spatial.transform import Rotation, Slerp

import hil
from ground.data.errors import InputError
from ground.scenario import load_scenario

SHORT = {"duration": 1500, "score.start": 1000}


def test_the_independent_trmm_log(data):
    assert logged_error_deg("trmm", data / "trmm", 11_000) < 0.008


def test_the_independent_sampex_log_from_no_attitude(data):
    assert logged_error_deg("sampex", data / "sampex", 5800) < 0.3


def test_the_laboratory_imu(data):
    assert logged_error_deg(EXAMPLES / "imu.toml", data / "broad", 0) < 1.38


def test_sentinel2a_agrees_with_the_missions_own_solution(data):
    folder = data / "sentinel2a"
    logs = [folder / f"{name}.csv" for name in ("gyro", "st1", "st2")]
    estimates = hil.estimate(load_scenario(EXAMPLES / "sentinel2a.toml"), logs).estimates
    reference, scored = read_csv(folder / "reference.csv"), (estimates["t"] >= 30) & (estimates["t"] <= 104)
    expected = Slerp(reference["t"], attitudes(reference))(estimates["t"][scored])
    assert scored.sum() == 741
    assert rms((expected.inv() * attitudes(estimates)[scored]).magnitude()) < 1.6 * ARCSEC


def test_a_clean_run_loses_no_reading():
    result = simulate("trmm")
    assert error_deg(result) < 0.01
    assert result.summary["estimates"] == result.summary["frames"]
    assert result.summary["event_counts"] == {"acquired": 1, "mode_changed": 1}
    for name in ("mag", "sun"):
        sensor = result.summary["sensors"][name]
        assert sensor["used"] == sensor["sent"] > 0
        assert sensor["innovation_ratio"] == pytest.approx(1, abs=0.05)


def test_outliers_are_refused_without_a_restart():
    spikes = {"kind": "spike", "sensor": "mag", "start": 10, "rate": 0.05, "size": 2e4}
    result = simulate("trmm", {**SHORT, "faults": [spikes]})
    assert 50 < result.summary["sensors"]["mag"]["reasons"]["gated"] < 100
    assert not events(result, "restarted")
    assert error_deg(result) < 0.02


def test_it_restarts_after_too_many_refusals_and_finds_the_attitude_again():
    jolt = {"kind": "bias", "sensor": "gyro", "start": 300, "stop": 301, "size": [0.3, 0.2, 0.1]}
    result = simulate("trmm", {**SHORT, "faults": [jolt], "estimators.mekf.max_refused": 12})
    assert events(result, "restarted") == [(305, "gate")]
    assert len(events(result, "acquired")) == 2
    assert error_deg(result) < 0.02


def tumbled(seed):
    spin = np.random.default_rng(seed).normal(0, 2e-3, 3)
    return {"truth.random_geometry": True, "truth.attitude": Rotation.random(rng=seed).as_quat(), "truth.spin": spin}


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))])
def test_a_magnetometer_alone_finds_any_attitude_and_says_how_well(seed):
    result = simulate("sampex", tumbled(seed), seed=seed)
    sigma = attitude_sigma(result.estimates)
    assert sigma[0] > 1
    assert rms(result.errors["attitude"] / sigma) < 3
    assert error_deg(result) < 0.5


def test_a_magnetometer_and_a_gyro_of_large_bias_are_enough():
    gyro = {"sensors.gyro.bias_sigma": 3e-3, "truth.sensors.gyro.bias": [3e-3, -2e-3, 4e-3]}
    result = simulate("trmm", {"sensors.sun": False, "duration": 6000, "score.start": 4000, **gyro})
    assert result.errors["attitude"][0] > 5 * DEGREE
    assert error_deg(result) < 0.05


def test_a_gyro_alone_is_refused():
    with pytest.raises(InputError, match="needs a vector sensor or an attitude sensor"):
        load_scenario("trmm", {"sensors.sun": False, "sensors.mag": False})


@pytest.mark.slow
def test_thirty_seeds_are_accurate_and_consistent():
    results = [simulate("trmm", seed=seed) for seed in range(30)]
    assert max(map(error_deg, results)) < 0.01
    assert 4.5 < np.mean([result.summary["nees"]["mean"] for result in results]) < 7.5


@pytest.mark.slow
def test_thirty_random_geometries():
    assert max(error_deg(simulate("trmm", {"truth.random_geometry": True}, seed=seed)) for seed in range(30)) < 0.02
