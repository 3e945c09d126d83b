import numpy as np
import pytest
from helpers import flightsw, flightsw_json, read_csv

from ground import load_scenario

SHORT = ("--set", "duration=2500", "--set", "score.start=1500", "--link", "direct")


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cubesat")
    return folder, flightsw_json("run", "cubesat", *SHORT, "--seed", "3", "--out", folder)


def test_the_truth_has_every_frame_and_the_outputs_have_the_calibration(flown):
    folder, summary = flown
    truth, estimates = read_csv(folder / "truth.csv"), read_csv(folder / "estimates.csv")
    np.testing.assert_array_equal(truth["t"], np.arange(10_001) / 4)
    assert np.isfinite([truth[f"{name}_{axis}"] for name in ("rate", "position") for axis in "xyz"]).all()
    assert summary["calibration"]["mag_bias"]["values"] == [estimates[f"mag_bias_{axis}"][-1] for axis in "xyz"]
    assert "mag bias" in (folder / "report.html").read_text()


def test_its_own_log_gives_the_same_estimates_and_carries_its_orbit(flown, tmp_path):
    folder, summary = flown
    flightsw("estimate", folder / "scenario.toml", folder / "sensors.csv", "--out", tmp_path)
    assert (tmp_path / "estimates.csv").read_bytes() == (folder / "estimates.csv").read_bytes()
    other_seed = flightsw_json("estimate", "cubesat", folder / "sensors.csv")
    for column in ("qx", "qy", "qz", "qw"):
        assert other_seed["final"][column] == pytest.approx(summary["final"][column], abs=1e-5)
    # The sensors disagree, but by no more than the filter was told to find.
    assert other_seed["verdict"]["level"] == "good"


def test_the_filled_in_scenario_has_the_true_calibration_and_starts_from_it(flown):
    folder, _ = flown
    truth, sensors = read_csv(folder / "truth.csv"), load_scenario(folder / "calibrated.toml").sensors
    mag, gyro = sensors["mag"], sensors["gyro"]
    np.testing.assert_allclose(mag.bias, [truth[f"mag_bias_{axis}"][0] for axis in "xyz"], atol=4 * mag.bias_sigma)
    assert mag.matrix[2][1] == mag.matrix[1][2] == pytest.approx(truth["mag_yz"][0], abs=4 * mag.matrix_sigma[1])
    assert gyro.matrix[2][2] == pytest.approx(1 + truth["gyro_scale_z"][0], abs=4 * gyro.scale_sigma)
    np.testing.assert_allclose(gyro.bias, [truth[f"bias_{axis}"][-1] for axis in "xyz"], atol=2e-4)
    early = ("--link", "direct", "--set", "duration=600", "--set", "score.start=0")
    before, after = (flightsw_json("run", folder / name, *early) for name in ("scenario.toml", "calibrated.toml"))
    assert after["errors"]["attitude"]["rms"] < before["errors"]["attitude"]["rms"]


def test_a_data_sheets_units_are_converted():
    gyro = {"noise_deg_per_sqrt_h": 0.15, "bias_walk_deg_per_h_per_sqrt_h": 12}
    sensors = load_scenario("cubesat", {"sensors.gyro": gyro, "sensors.mag.noise_uT": 0.3}).sensors
    assert (sensors["gyro"].noise, sensors["gyro"].bias_walk) == pytest.approx((4.363e-5, 9.696e-7), rel=1e-3)
    assert sensors["mag"].noise == 300
