"""A user's own torques and sensors."""

import numpy as np
import pytest
from flights import simulate
from helpers import EXAMPLES, attitudes, flightsw_json, read_csv

from ground import InputError, RunError, load_scenario
from ground.data.tables import stack
from hil.flying.runner import make_world

FREE = {"duration": 100, "truth.gravity_gradient": False, "truth.dipole": [0, 0, 0], "score.start": 0}
FREE |= {"tasks.control.schedule.enabled": False, "truth.random_orbit": False, "orbit.node_deg": 90}
HORIZON = {"sensors.horizon": {"kind": "custom", "size": 3}}


def named(name, function):
    function.__name__ = f"simulate_{name}"
    return function


def test_a_torque_in_body_axes_adds_its_impulse():
    def simulate_torque(t, q):
        return attitudes(dict(zip(("qx", "qy", "qz", "qw"), q, strict=True))).inv().apply([1e-6, 0, -2e-6])[0] * (
            t < 50
        )

    result = simulate("cubesat", FREE | {"truth.tumble": 0.01}, plugins=[simulate_torque])
    rates = stack(result.truth, ["rate_x", "rate_y", "rate_z"])
    momenta = attitudes(result.truth).apply(rates @ load_scenario("cubesat").spacecraft.matrix)
    # It is held in body axes through a frame, in which the body turns by 0.0025 rad.
    np.testing.assert_allclose(momenta[-1] - momenta[0], [5e-5, 0, -1e-4], atol=3e-7)
    assert "the truth has the torque of simulate_torque" in result.summary["notes"]


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda omega: omega, InputError, "asks for omega"),
        (lambda: [1, 2], RunError, "must return 3 numbers"),
        (lambda t: [1 / (float(t) - 2) * 1e-9] * 3, RunError, "at 2 s, simulate_torque failed with ZeroDivisionError"),
        (lambda: [np.nan] * 3, RunError, "not a number"),
    ],
)
def test_a_mistake_in_it_is_named(function, error, message):
    with pytest.raises(error, match=message):
        simulate("cubesat", FREE, plugins=[named("torque", function)])


def test_a_custom_sensor_needs_its_function_and_a_stray_function_is_noted():
    with pytest.raises(InputError, match="needs a function simulate_horizon"):
        make_world(load_scenario("cubesat", HORIZON))
    notes = make_world(load_scenario("cubesat", plugins=[named("torqe", lambda: 0)])).findings()["notes"]
    assert notes == ["simulate_torqe was not used: there is no custom sensor called torqe"]


def test_the_open_loop_world_has_custom_sensors_too():
    settings = HORIZON | {"duration": 20, "truth.sensors.horizon.every": 2}
    scenario = load_scenario("trmm", settings, plugins=[named("horizon", lambda t, q: q[:3] if t > 9 else None)])
    segment = next(make_world(scenario).segments())
    channel, step = segment.channels["horizon"], 2 * scenario.flight.period_ns
    np.testing.assert_array_equal(channel.time_ns, np.arange(10**10, 2 * 10**10 + 1, step))
    rows = np.searchsorted(segment.truth["time_ns"], channel.time_ns)
    np.testing.assert_allclose(np.abs(channel.values), np.abs(stack(segment.truth, ["qx", "qy", "qz"])[rows]))


@pytest.mark.slow
def test_the_examples_sensor_reaches_the_log_and_its_run_replays(tmp_path):
    settings = ("--set=sensors.horizon={kind='custom',size=3}", "--set=duration=3000", "--set=score.start=2500")
    plugin = ("--plugin", EXAMPLES / "drag.py")
    assert flightsw_json("run", "cubesat", *plugin, *settings, "--out", tmp_path)["pointing"]["rms"] < 0.02
    seen = read_csv(tmp_path / "sensors.csv")
    assert np.isnan(seen["horizon_2"]).any()
    assert np.std(seen["horizon_0"][-1000:]) == pytest.approx(0.002, rel=0.3)
    flightsw_json("replay", tmp_path)
