"""What `estimate` makes of a log's pace, of a gyro that samples, and of a run's own faults."""

import shutil
import socket

import numpy as np
import pytest
from helpers import DEGREE, attitudes, flightsw, flightsw_json, read_csv
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import hil
from ground import InputError, load_scenario

SCENARIO = """
sensors.gyro = { kind = "gyro", noise = 1e-5, bias_sigma = 1e-8 }
sensors.st = { kind = "attitude", noise = 1e-4 }
estimators.mekf = { gate = 1e9 }
"""


def rate(t):
    return 0.05 * np.array([np.sin(0.2 * t), np.cos(0.2 * t), 0.5 + 0 * t]).T


def attitude(t):
    def slope(t, q):
        return np.append(q[3] * rate(t) + np.cross(q[:3], rate(t)), -q[:3] @ rate(t)) / 2

    return Rotation.from_quat(solve_ivp(slope, (0, t[-1]), [0.1, -0.7, 0.5, 0.5], t_eval=t, rtol=1e-9, atol=1e-9).y.T)


def write(folder, t, tracked):
    """A gyro that samples the rate, and a tracker that stops."""
    q = np.where(t[:, None] <= tracked, attitude(t).as_quat(), np.nan)
    header = "t,gyro_x,gyro_y,gyro_z,st_qx,st_qy,st_qz,st_qw"
    np.savetxt(folder / "log.csv", np.column_stack([t, rate(t), q]), delimiter=",", header=header)
    (folder / "craft.toml").write_text(SCENARIO)
    return folder / "craft.toml", folder / "log.csv"


def worst_error(result):
    return (attitudes(result.estimates).inv() * attitude(result.estimates["t"])).magnitude()[5:].max()


def test_a_sampled_rate_is_integrated_as_such(tmp_path):
    scenario, log = write(tmp_path, np.arange(60.0), tracked=2)
    mean, instant = (
        worst_error(hil.estimate(load_scenario(scenario, {"sensors.gyro.sampling": sampling}), [log]))
        for sampling in ("mean", "instant")
    )
    # Half a step of a rate that changes by 0.1 rad/s is 2.9 deg.
    assert instant < 0.05 * DEGREE < 2 * DEGREE < mean


def test_the_period_comes_from_a_fast_log_unless_it_is_given_or_the_load_is_fixed(tmp_path):
    scenario, log = write(tmp_path, np.arange(500) / 50, tracked=10)
    result = hil.estimate(load_scenario(scenario), [log])
    assert any("flight.period is 0.02 s, taken from the logs" in note for note in result.summary["notes"])
    assert (result.summary["frames"], result.summary["deferred_packets"]) == (500, 0)
    assert worst_error(result) < 0.01 * DEGREE
    given = hil.estimate(load_scenario(scenario, {"flight.period": 1.0}), [log]).summary
    assert any("found their frame full" in note for note in given["notes"])
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"set flight\.period = 0\.02"):
            hil.estimate(load_scenario(scenario), [log], link=f"udp://127.0.0.1:{server.getsockname()[1]}")
    assert "set flight.period = 0.02" in flightsw("estimate", scenario, log, "--resume", "none", status=2).stderr


def test_a_runs_faults_are_applied_once_to_its_own_log_and_still_to_any_other(tmp_path):
    fault = 'faults=[{kind = "bias", sensor = "angle", size = 1e-7, start = 2}]'
    flightsw("run", "lst", "--set", "duration=5", "--set", fault, "--link", "direct", "--out", tmp_path / "run")
    log = shutil.copy(tmp_path / "run" / "sensors.csv", tmp_path / "moved.csv")
    summary = flightsw_json("estimate", tmp_path / "run" / "scenario.toml", log, "--out", tmp_path / "again")
    flown, again = (read_csv(tmp_path / name / "estimates.csv")["angle"] for name in ("run", "again"))
    np.testing.assert_array_equal(again, flown)
    assert any("1 fault already in the logs" in note for note in summary["notes"])
    log.write_text(log.read_text().replace("fault_", "other_"))
    other = hil.estimate(load_scenario(tmp_path / "run" / "scenario.toml"), [log]).estimates["angle"]
    assert other[-1] - flown[-1] == pytest.approx(1e-7, rel=0.5)
