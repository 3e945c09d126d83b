"""What `align` finds besides mounts, and whether `aligned.toml` carries it. The simulation is not the project's."""

import tomllib

import numpy as np
import pytest
from fault_cases import Flight, Trial
from helpers import DEGREE, rms
from scipy.spatial.transform import Rotation
from smoothing_cases import smoothed

from ground import load_scenario
from ground.logs.reader import read_logs
from hil.studies.fits import align_log

SOFT_IRON = np.array([[1.06, 0.02, -0.03], [0.02, 0.95, 0.01], [-0.03, 0.01, 1.02]])


def aligned(folder, settings=None):
    """Leaves `aligned.toml` in the folder."""
    scenario = load_scenario(folder / "scenario.toml", settings)
    fitted = align_log(scenario, read_logs([folder / "log.csv"], scenario))
    (folder / "aligned.toml").write_text(fitted.texts["aligned.toml"])
    return fitted


@pytest.mark.parametrize("known", [{}, {"bias": [900, 0, -400], "matrix": np.diag([1.1, 1, 0.9]).tolist()}])
@pytest.mark.parametrize("size", [0, 5000, 150_000])
def test_the_fields_magnitude_alone_calibrates_a_magnetometer(size, known, tmp_path):
    flight = Flight("mems", np.random.default_rng(0), step=4, duration=4000)
    bias, readings = size * flight.direction(), flight.readings
    flight.readings = {"mag": readings["mag"] @ SOFT_IRON + bias, "mag_ref": readings["mag_ref"]}
    flight.readings["mag"][[0, 300]] *= 40
    flight.scenario["sensors"] = {"mag": flight.scenario["sensors"]["mag"] | known}
    flight.write(tmp_path)
    fitted = aligned(tmp_path)
    found, sensor = fitted.summary["calibration"]["mag"], load_scenario(tmp_path / "aligned.toml").sensors["mag"]
    assert fitted.summary["verdict"]["level"] == "good" and fitted.summary["sensors"]["mag"]["rejected"] == 2
    assert (np.abs(sensor.known_bias - bias) < 4 * np.array(found["bias_sigma"])).all()
    assert max(found["bias_sigma"]) < 20
    # The magnitude cannot show a turn, so matrices that differ by one are as good.
    assert sensor.known_matrix @ sensor.known_matrix.T == pytest.approx(SOFT_IRON @ SOFT_IRON, abs=4e-3)
    assert "Misalignments" not in fitted.describe(fitted.summary)


def test_aligned_toml_has_everything_and_leaves_nothing_to_find(tmp_path):
    flight = Flight("mems", np.random.default_rng(1))
    turn, readings = Rotation.from_rotvec(DEGREE * np.array([1, -2, 0.5])), flight.readings
    readings["mag"] = turn.apply(readings["mag"]) @ SOFT_IRON + [40_000, -3000, 9000]
    readings["gyro"] = readings["gyro"] @ (np.diag([1.01, 0.99, 1.005]) + 0.004 * np.eye(3)[[1, 2, 0]])
    flight.write(tmp_path)
    settings = {"align": {"magnetometers": ["mag"], "calibrate_gyro": True, "trusted": ["sun"]}}
    first = aligned(tmp_path, settings)
    text = first.texts["aligned.toml"]
    assert {name: set(keys) for name, keys in tomllib.loads(text)["sensors"].items()} == {
        "gyro": {"mount", "bias", "matrix"},
        "mag": {"mount", "bias", "matrix"},
        "sun": {"mount"},
    }
    assert [line.split("# ")[1] for line in text.splitlines() if line.startswith("bias")] == ["nT", "rad/s"]

    (tmp_path / "scenario.toml").write_text(load_scenario(tmp_path / "aligned.toml").toml())
    trial = Trial.of(tmp_path, {}, smoothed)
    assert trial.verdict["level"] == "good" and rms(trial.errors) < 0.1 * DEGREE
    again = aligned(tmp_path, settings).summary
    assert (np.abs(again["misalignments"]["mag"]) < again["sigmas"]["mag"]).all()
    for name in ("gyro", "mag"):
        before, after = first.summary["calibration"][name], again["calibration"][name]
        assert (np.abs(np.subtract(after["bias"], before["bias"])) < before["bias_sigma"]).all()
