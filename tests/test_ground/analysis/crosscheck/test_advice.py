"""Each wrong setting gets the advice that mends it, and right settings get none."""

import numpy as np
import pytest
from fault_cases import Flight
from helpers import ARCSEC, DEGREE
from scipy.spatial.transform import Rotation

from ground.analysis.crosscheck import advise, noise_levels
from ground.logs.reader import read_logs
from ground.scenario import load_scenario

TURN = Rotation.from_rotvec([0.4, -1.9, 0.7])
SMALL_TURN = Rotation.from_rotvec([0.02, -0.01, 0.015])


def flown(suite, seed=0):
    return Flight(suite, np.random.default_rng(seed), duration=600)


def inputs(flight, folder, settings=None):
    flight.write(folder)
    scenario = load_scenario(folder / "scenario.toml", settings or {})
    return scenario, read_logs([folder / "log.csv"], scenario).channels


def tries(flight, folder, settings=None):
    found = advise(*inputs(flight, folder, settings))
    return {key: value for advice in found for key, value in advice.settings.items()}


def conjugate(q):
    return q * (-1, -1, -1, 1)


@pytest.mark.parametrize(
    ("suite", "name", "spoil", "expected"),
    [
        ("mems", "gyro", np.degrees, {"log.sensors.gyro.unit": "deg/s"}),
        ("tracker", "gyro", np.negative, {"log.sensors.gyro.scale": -1.0}),
        ("mems", "gyro", lambda rates: rates * (1, -1, 1), {"log.sensors.gyro.scale": [1, -1, 1]}),
        ("mems", "mag", lambda field: field / 1e3, {"log.sensors.mag.unit": "uT"}),
        ("mems", "mag", lambda field: field / 1e5, {"log.sensors.mag.unit": "gauss"}),
        ("tracker", "st", lambda q: np.roll(q, 1, axis=1), {"log.sensors.st.scalar_first": True}),
        ("tracker", "st", conjugate, {"log.sensors.st.inverse": True}),
        (
            "tracker",
            "st",
            lambda q: np.roll(conjugate(q), 1, axis=1),
            {"log.sensors.st.scalar_first": True, "log.sensors.st.inverse": True},
        ),
    ],
)
def test_a_wrong_unit_or_convention_gets_the_setting_that_mends_it(tmp_path, suite, name, spoil, expected):
    flight = flown(suite)
    flight.readings[name] = spoil(flight.readings[name])
    assert tries(flight, tmp_path) == expected


@pytest.mark.parametrize(("name", "turn"), [("mag", TURN), ("sun", SMALL_TURN), ("gyro", TURN)])
def test_a_mount_is_measured(tmp_path, name, turn):
    flight = flown("mems")
    flight.readings[name] = turn.inv().apply(flight.readings[name])
    ((key, mount),) = tries(flight, tmp_path).items()
    assert key == f"sensors.{name}.mount"
    assert (Rotation.from_quat(mount).inv() * turn).magnitude() < 0.15 * DEGREE  # 0.3 deg of noise, 400 readings


def test_swapped_axes_are_mended_exactly_and_with_a_wrong_unit_at_once(tmp_path):
    flight = flown("mems")
    flight.readings["mag"] = flight.readings["mag"][:, [1, 0, 2]] / 1e3
    settings = tries(flight, tmp_path)
    carried = Rotation.from_quat(settings["sensors.mag.mount"]).as_matrix() * settings["log.sensors.mag.scale"]
    np.testing.assert_allclose(carried, 1e3 * np.eye(3)[[1, 0, 2]], atol=1e-5)
    assert tries(flight, tmp_path, settings) == {}


def test_a_delay_adds_to_the_one_that_is_set(tmp_path):
    flight = flown("tracker")
    flight.readings["st"][2:] = flight.readings["st"][:-2].copy()
    found = tries(flight, tmp_path, {"log.sensors.st.delay": 0.5})
    assert found == {"log.sensors.st.delay": pytest.approx(2, abs=2e-3)}


def test_a_gyro_that_is_worse_than_stated(tmp_path):
    flight = flown("tracker")
    assert tries(flight, tmp_path, {"sensors.gyro.noise": 1e-5}) == {}
    flight.readings["gyro"] += (0, 3e-3, 0)
    assert tries(flight, tmp_path) == {"sensors.gyro.bias_sigma": pytest.approx(3e-3, rel=0.15)}
    flight.readings["gyro"] += flight.noise(1e-4) - (0, 3e-3, 0)
    assert tries(flight, tmp_path) == {"sensors.gyro.noise": pytest.approx(1e-4, rel=0.3)}


def test_with_no_gyro_two_sensors_still_check_each_other(tmp_path):
    flight = flown("mems")
    del flight.readings["gyro"], flight.scenario["sensors"]["gyro"]
    assert tries(flight, tmp_path) == {}
    flight.readings["mag"] *= (1, 1, -1)
    (advice,) = advise(*inputs(flight, tmp_path))
    # The angle between them comes right whichever is mirrored.
    assert list(advice.settings.values()) == [[1, 1, -1]] and "cannot tell" in advice.text


@pytest.mark.parametrize("suite", ["tracker", "mems"])
@pytest.mark.parametrize("pace", [0, 0.01, 1, 5])
def test_right_readings_get_no_advice_however_the_body_moves(tmp_path, suite, pace):
    flight = flown(suite, seed=int(100 * pace))
    rate = flight.rate
    flight.rate = lambda t: pace * rate(t / (1 + pace**2))
    flight.move()
    assert tries(flight, tmp_path) == {}


def test_a_passing_fault_gets_none(tmp_path):
    flight = flown("mems")
    flight.readings["mag"][200:350] += 8000
    assert tries(flight, tmp_path) == {}


def test_absurd_readings_fit_nothing_and_break_nothing(tmp_path):
    flight = flown("tracker")
    for values in flight.readings.values():
        values[::7] = 1e300
    flight.readings["st"][1::7] = flight.readings["sun"][1::7] = 0
    assert tries(flight, tmp_path) == {}


def test_noise_is_measured_whatever_is_stated(tmp_path):
    levels = noise_levels(*inputs(flown("tracker"), tmp_path, {"sensors.st.noise": 1e-3, "sensors.sun.noise": 0.1}))
    assert levels == pytest.approx({"st": 10 * ARCSEC, "sun": 0.5 * DEGREE}, rel=0.1)


@pytest.mark.parametrize("name", ["trmm", "sampex"])
def test_moving_references_are_no_misfit(data, name):
    scenario = load_scenario(name)
    assert advise(scenario, read_logs([data / name / "log.csv"], scenario).channels) == []


def test_a_calibration_that_the_estimator_allows_for_gets_none(tmp_path):
    flight = flown("mems")
    flight.readings["mag"] += [3000, -2000, 1000]

    def codes(sigma, calibrates):
        given = inputs(flight, tmp_path, {"sensors.mag.bias_sigma": sigma})
        return [advice.code for advice in advise(*given, calibrates)]

    assert codes(2000, True) == []
    assert codes(2000, False) == codes(100, True) == ["bias"]
