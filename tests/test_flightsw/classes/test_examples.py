"""The example and textbook filters fly as they are written, and do compiled what they do on NumPy."""

import numpy as np
import pytest
from exports import Program
from fault_cases import Flight
from flights import attitude_sigma, events
from helpers import DEGREE, EXAMPLES, ROOT, angles_between, flightsw, flightsw_json, read_csv

import hil
from ground import load_scenario

KALMAN = ["mekf", "unscented", "automatic_ekf"]
KALMAN += [f"textbook/{name}" for name in ("additive", "calibrating", "invariant", "square_root")]
FIXED_GAIN = [f"textbook/{name}" for name in ("mahony", "q_method", "quest", "triad")]
# These were written with no regard to what compiles. Their paths are whole, so they do not join EXAMPLES.
KALMAN += [str(ROOT / "tests/styles" / name) for name in ("usque", "udu", "iterated", "on_filterpy")]
FIXED_GAIN += [str(ROOT / "tests/styles" / name) for name in ("madgwick", "wahba")]


def fly(name, duration):
    return hil.run(load_scenario("trmm", {"duration": duration}, plugins=[EXAMPLES / f"{name}.py"]))


@pytest.mark.parametrize("name", KALMAN + FIXED_GAIN, ids=lambda name: name.rpartition("/")[2])
def test_it_flies_and_agrees_with_itself_on_numpy(name, monkeypatch):
    compiled = fly(name, 600)
    # One reading of the magnetometer is good to about 0.1 degrees.
    assert np.sqrt(np.mean(compiled.errors["attitude"][300:] ** 2)) < (0.1 if name in KALMAN else 0.3) * DEGREE
    assert "restarted" not in [event["event"] for event in compiled.summary["events"]]
    if name in KALMAN:
        assert 0.3 < np.mean(compiled.errors["nees"]) < 12
    monkeypatch.setenv("FLIGHTSW_NO_JIT", "1")
    plain = fly(name, 60).estimates
    head = {column: values[: len(plain["t"])] for column, values in compiled.estimates.items()}
    assert angles_between(head, plain).max() < 1e-9
    for column in plain:
        np.testing.assert_allclose(head[column], plain[column], rtol=1e-6, atol=1e-10, err_msg=column)


@pytest.mark.thorough
def test_a_gap_in_the_gyro_widens_the_sigma_and_is_blamed_on_nothing_else(tmp_path):
    flight = Flight("mems", np.random.default_rng(0))
    flight.readings["gyro"][300:360] = np.nan
    flight.write(tmp_path)
    result = hil.estimate(
        load_scenario(tmp_path / "scenario.toml", plugins=[EXAMPLES / "mekf.py"]), [tmp_path / "log.csv"]
    )
    rows = result.estimates["t"].astype(int)
    errors = angles_between(
        result.estimates, {name: values[rows] for name, values in read_csv(tmp_path / "truth.csv").items()}
    )
    assert errors.max() > 5 * DEGREE
    assert np.all(errors < 5 * attitude_sigma(result.estimates))
    assert errors[np.searchsorted(rows, 420)] < 0.5 * DEGREE
    assert len(rows) > 2380
    assert events(result, "sensor_failed") == []


@pytest.mark.thorough
def test_compare_scores_the_examples_beside_our_own():
    plugins = [word for name in KALMAN[:3] for word in ("--plugin", EXAMPLES / f"{name}.py")]
    tuned = {"gyro_noise": 3.2e-7, "bias_walk": 3.2e-10, "bias_sigma": 1e-6}
    names = ("my-mekf", "unscented", "automatic-ekf")
    settings = [f"--set=estimators.{name}.{key}={value}" for name in names for key, value in tuned.items()]
    runs = flightsw_json("compare", "trmm", *plugins, *settings)["estimators"]
    for name in names:
        assert runs[name]["errors"]["attitude"]["rms"] < 1.3 * runs["mekf"]["errors"]["attitude"]["rms"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "most_bytes"), [("mekf", 20_000), pytest.param("textbook/calibrating", 60_000, marks=pytest.mark.slow)]
)
def test_an_export_is_small_and_reproduces_its_recording(name, most_bytes, tmp_path):
    plugin = EXAMPLES / f"{name}.py"
    flightsw("run", "trmm", "--set", "duration=100", "--link", "direct", "--plugin", plugin, "--out", tmp_path / "run")
    load = load_scenario(tmp_path / "run/scenario.toml", plugins=[plugin]).load
    printed, _ = Program(load, "host", tmp_path).check((tmp_path / "run/packets.ccsds").read_bytes())
    assert printed == "101 of 101 replies are identical\n"
    symbols = [
        line.split() for line in Program(load, "cortex-m7", tmp_path).tool("nm", "-S", "flightsw.o").splitlines()
    ]
    ours = ("traced", "task.my-mekf", "task.calibrating", "estimator_host")
    assert 5000 < sum(int(row[1], 16) for row in symbols if len(row) == 4 and row[3].startswith(ours)) < most_bytes
