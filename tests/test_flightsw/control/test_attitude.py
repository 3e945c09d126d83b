"""The built-in controller on the `cubesat`, judged by the truth."""

import numpy as np
import pytest
from flights import events, simulate
from helpers import DEGREE, attitudes, rms
from scipy.spatial.transform import Rotation

import flightsw
from ground import InputError, load_scenario
from ground.data.tables import stack
from ground.environment.surroundings import environment_of

# Calm from the start, in sunlight, and with sensors that need no tumble to calibrate them.
SETTLED = {
    "duration": 1500,
    "score.start": 1000,
    "truth.tumble": 0.005,
    "truth.random_orbit": False,
    "orbit.node_deg": 90,
    "truth.sensors.gyro": {"bias_sigma": 0, "scale_sigma": 0},
    "truth.sensors.mag": {"bias_sigma": 0, "matrix_sigma": 0},
    "sensors.mag": {"bias_sigma": 100, "matrix_sigma": 0.001},
}


def command(at, name, **values):
    return {"at": at, "command": name, "values": values}


def dead(index, start, **keys):
    return {"kind": "dead", "actuator": "wheels", "index": index, "start": start, **keys}


def modes(result):
    return [(mode["mode"], mode["reason"]) for mode in result.summary["control"]["modes"]]


def pointing_deg(result):
    return result.summary["pointing"]["rms"] / DEGREE


def failed(result):
    return [wheel["index"] for wheel in result.summary["control"]["failed_wheels"]]


def test_it_detumbles_and_puts_z_on_the_nadir_and_y_against_the_orbits_normal():
    result = simulate("cubesat", seed=7)
    truth, control = result.truth, result.summary["control"]
    assert modes(result) == [("acquire", "calm"), ("point", "acquired")]
    assert control["modes"][0]["t"] == pytest.approx(control["detumble_time"], abs=200)
    assert control["detumble_time"] < 4500 and control["peak_momentum"] < 2e-3
    position, late = stack(truth, ["position_x", "position_y", "position_z"]), truth["t"] >= 11_400
    down = -position / np.linalg.norm(position, axis=1, keepdims=True)
    y = np.cross(down, np.gradient(position, axis=0, edge_order=2))
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    wanted = Rotation.from_matrix(np.stack([np.cross(y, down), y, down], axis=-1)[late])
    error = (wanted.inv() * attitudes(truth)[late]).magnitude()
    np.testing.assert_allclose(truth["pointing_error"][late], error, atol=1e-5)
    assert pointing_deg(result) == pytest.approx(rms(error) / DEGREE, rel=1e-3)
    assert pointing_deg(result) < 1
    assert result.summary["memory"]["used_words"] <= 16_384


def test_commands_choose_the_target_and_the_turn_keeps_to_its_limit():
    held = Rotation.from_rotvec([1.0, -2.0, 0.5])
    commands = [
        command(400, "target", target="sun"),
        command(900, "target", target="inertial", attitude=held.as_quat().tolist()),
    ]
    result = simulate("cubesat", SETTLED | {"commands": commands})
    body, sun = attitudes(result.truth), environment_of(load_scenario("cubesat", SETTLED)).sun(np.array([899.0]))[0]
    assert body[899 * 4].apply([0, 1, 0]) @ sun > np.cos(1.5 * DEGREE)
    assert (held.inv() * body[-1]).magnitude() < 1.5 * DEGREE
    assert result.truth["pointing_error"][[899 * 4, -1]].max() < 1.5 * DEGREE
    speed = np.linalg.norm(stack(result.truth, ["rate_x", "rate_y", "rate_z"]), axis=1)
    assert speed[400 * 4 :].max() == pytest.approx(1.5 * DEGREE, rel=0.05)


def test_commands_choose_the_mode_and_one_that_cannot_be_obeyed_is_refused():
    commands = [command(at, "mode", mode=mode) for at, mode in ((0, "point"), (400, "safe"), (700, "detumble"))]
    dark = [{"kind": "dropout", "sensor": "css", "stop": 10}]
    result = simulate("cubesat", SETTLED | {"commands": commands, "faults": dark})
    started = [("acquire", "calm"), ("point", "acquired")]
    assert modes(result) == [*started, ("safe", "commanded"), ("detumble", "commanded"), *started]
    assert events(result, "command_refused") == [(0, "no_attitude")]
    assert result.summary["commands"] == {"carried_out": 2, "refused": 1, "unanswered": 0}


def test_a_lost_attitude_brings_safe_mode_until_it_is_found_again():
    faults = [{"kind": "dropout", "sensor": "css", "start": 400, "stop": 700}]
    lost = {"faults": faults, "commands": [{"at": 410, "command": "reset"}], "duration": 2500, "score.start": 2000}
    result = simulate("cubesat", SETTLED | lost)
    assert modes(result)[2:] == [("safe", "no_attitude"), ("acquire", "calm"), ("point", "acquired")]
    assert result.summary["control"]["modes"][-1]["t"] >= 700
    assert pointing_deg(result) < 1.5
    assert "safe" in [finding["code"] for finding in result.summary["verdict"]["findings"]]


def simulate_torque(t):
    return [0, 1e-4 * (400 < t < 640), 0]


def test_saturation_brings_safe_mode_in_which_the_coils_unload_the_wheels():
    result = simulate("cubesat", SETTLED | {"duration": 3000, "score.start": 2800}, plugins=[simulate_torque])
    assert modes(result)[2:] == [("safe", "saturated"), ("acquire", "calm"), ("point", "acquired")]
    assert pointing_deg(result) < 1.5


@pytest.mark.parametrize("index", range(4))
def test_a_dead_wheel_is_found_and_flown_around(index):
    commands = [command(500, "target", target="sun")]
    result = simulate("cubesat", SETTLED | {"faults": [dead(index, 450)], "commands": commands})
    assert failed(result) == [index]
    assert 450 < result.summary["control"]["failed_wheels"][0]["t"] < 530
    assert pointing_deg(result) < 1.5
    assert "wheel" in [finding["code"] for finding in result.summary["verdict"]["findings"]]


def test_logged_wheels_that_followed_other_commands_are_not_blamed(tmp_path):
    flightsw.run("cubesat", settings=SETTLED | {"tasks.guidance.target": "sun"}, out=tmp_path)
    summary = flightsw.estimate("cubesat", tmp_path / "sensors.csv", settings=SETTLED).summary
    assert summary["control"]["failed_wheels"]
    assert any("other commands" in note for note in summary["notes"])
    assert "wheel" not in [finding["code"] for finding in summary["verdict"]["findings"]]


def test_a_command_gives_a_wheel_another_try():
    commands = [command(500, "target", target="sun"), command(700, "wheel", index=1, working=1)]
    commands += [command(800, "target", target="nadir"), command(900, "wheel", index=4, working=1)]
    for stop, found in ((600, [1]), (None, [1, 1])):
        faults = [dead(1, 450, **({"stop": stop} if stop else {}))]
        result = simulate("cubesat", SETTLED | {"faults": faults, "commands": commands})
        assert failed(result) == found
        assert events(result, "command_refused") == [(900, "out_of_range")]


@pytest.mark.parametrize("friction", [0, 0.005, 0.02])
def test_a_wheel_with_lag_and_unknown_friction_is_not_taken_for_dead(friction):
    result = simulate("cubesat", SETTLED | {"truth.actuators.wheels": {"friction": friction, "lag": 0.5}})
    assert failed(result) == []
    assert pointing_deg(result) < 1.5


@pytest.mark.parametrize(("lag", "every"), [(0, 4), (0, 1), (0.1, 4), (0.1, 1), (0, 3)])
def test_the_estimator_never_sees_the_coils_field_and_it_still_detumbles(lag, every):
    settings = {"duration": 1500, "score.start": 0, "truth.sensors.mag.every": every, "truth.actuators.coils.lag": lag}
    result = simulate("cubesat", SETTLED | settings | {"truth.tumble": 0.05})
    # At full power they add 20,000 nT, a hundred sigmas.
    assert result.summary["sensors"]["mag"]["rejected"] == 0
    assert result.summary["control"]["detumble_time"] is not None


def test_with_no_wheel_left_it_points_by_the_coils():
    result = simulate("cubesat", {"faults": [{"kind": "dead", "actuator": "wheels"}], "score.start": 14_000})
    assert sorted(failed(result)) == [0, 1, 2, 3]
    assert pointing_deg(result) < 15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"commands": [command(1, "mode", mode="pointing")]}, "did you mean 'point'"),
        ({"commands": [command(1, "target", target="sun", attitude=[1, 1, 0, 0])]}, "unit quaternion"),
        ({"commands": [command(1, "target")]}, "needs values.target"),
        ({"faults": [dead(4, 0)]}, "index must be from 0 to 3"),
        ({"tasks.control.rate_gain": 5}, "at most 1 / flight.period"),
        ({"sensors.mag": False}, "coils need a magnetometer"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        assert load_scenario("cubesat", settings).load


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "limit_deg"),
    [
        ({"flight.precision": "single"}, 1),
        ({"actuators.wheels": False, "flight.precision": "single"}, 15),
        ({"actuators.wheels.axes": [[1, 0, 0], [0, 1, 0], [0, 0, 1]], "actuators.coils": False}, 1),
    ],
    ids=["single", "coils-only", "wheels-only"],
)
def test_other_loads_detumble_and_point(settings, limit_deg):
    wheels_alone = {"truth.dipole": [0, 0, 0], "truth.tumble_deg_per_s": 5} if "actuators.coils" in settings else {}
    result = simulate("cubesat", settings | wheels_alone)
    print(f"{pointing_deg(result):.3f} deg")
    assert modes(result) == [("acquire", "calm"), ("point", "acquired")]
    assert pointing_deg(result) < limit_deg


@pytest.mark.slow
def test_a_hundred_seeds():
    summaries = [simulate("cubesat", seed=seed).summary for seed in range(100)]
    errors = np.array([summary["pointing"]["rms"] for summary in summaries]) / DEGREE
    print(f"median {np.median(errors):.2f} deg; the worst are {np.sort(errors)[-2:].round(2)}")
    figures = {
        "hand-over, s": [summary["control"]["modes"][-1]["t"] for summary in summaries],
        "knowledge, deg": [summary["errors"]["attitude"]["rms"] / DEGREE for summary in summaries],
        "peak momentum, N m s": [summary["control"]["peak_momentum"] for summary in summaries],
    }
    for name, values in figures.items():
        print(f"{name}: median {np.median(values):.4g}, worst {max(values):.4g}")
    late = sum(any(f["end"] > 5700 for f in summary["verdict"]["findings"]) for summary in summaries)
    print(f"{late} have a finding after their first orbit")
    assert np.median(errors) <= 0.35 and errors.max() <= 1.0
    for control in (summary["control"] for summary in summaries):
        assert [mode["mode"] for mode in control["modes"]] == ["acquire", "point"]
        assert control["modes"][-1]["t"] <= 4500 and control["peak_momentum"] < 0.0095
    assert late <= 2


@pytest.mark.slow
@pytest.mark.parametrize("index", range(4))
def test_twenty_seeds_with_a_dead_wheel(index):
    settings = {"faults": [dead(index, 12_000)], "score.start": 14_000}
    errors = [pointing_deg(simulate("cubesat", settings, seed=seed)) for seed in range(20)]
    print(f"median {np.median(errors):.2f} deg, worst {max(errors):.2f}")
    assert np.median(errors) <= 0.4 and max(errors) <= 1.2
