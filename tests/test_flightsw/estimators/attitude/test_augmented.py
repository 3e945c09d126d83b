import numpy as np
import pandas as pd
import pytest
from flights import SUNLESS, attitude_sigma, error_deg, logged_error_deg, simulate
from scipy.spatial.transform import Rotation
from tumbles import INERTIA, Tumble

import flightsw
import hil
from ground import InputError, load_scenario

TERMS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))]
SLOW_SEEDS = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(20)]
TUMBLING = {"tasks.control": False}
SHORT = {"duration": 3000, "score.start": 2000, **TUMBLING}


def sigmas_off(final, truth):
    return np.array([abs(final[name] - value) / final[f"sigma_{name}"] for name, value in truth.items()])


def by_axis(name, values):
    return {f"{name}_{axis}": value for axis, value in zip("xyz", values, strict=True)}


def symmetric(random, sigma):
    upper = np.triu(sigma * random.standard_normal((3, 3)))
    return upper + np.triu(upper, 1).T


def check(flight, result, truth):
    error, wrong = flight.score(result.estimates)
    assert error < 0.25 and wrong < 0.01
    assert result.summary["verdict"]["level"] == "good"
    assert sigmas_off(result.summary["final"], truth).max() < 4


def test_the_cubesat_calibrates_itself_on_an_independent_log(data):
    folder = data / "cubesat"
    assert logged_error_deg("cubesat", folder, 5700) < 0.17
    summary = hil.estimate(load_scenario("cubesat"), folder / "log.csv").summary
    final = summary["final"]
    assert all(finding["end"] < 5700 for finding in summary["verdict"]["findings"])
    true = np.genfromtxt(folder / "errors.csv", delimiter=",", names=True)
    assert sigmas_off(final, {name: true[name] for name in true.dtype.names[3:]}).max() < 4
    assert final["sigma_mag_bias_x"] < 20 and final["sigma_gyro_scale_x"] < 1e-3


def test_mounts_and_known_calibrations_combine_with_estimated_ones():
    mounts = Rotation.random(2, rng=1).as_quat()
    known = np.array([[1.3, 0.1, -0.2], [-0.1, 0.8, 0.05], [0.1, 0.2, 1.1]])
    settings = dict(SHORT)
    for name, mount, bias in (("gyro", mounts[0], [0.02, -0.03, 0.01]), ("mag", mounts[1], [9000, -20_000, 4000])):
        for table in ("sensors", "truth.sensors"):
            settings |= {f"{table}.{name}.bias": bias, f"{table}.{name}.matrix": known}
        settings[f"sensors.{name}.mount"] = mount
    result = simulate("cubesat", settings)
    assert error_deg(result) < 0.3
    columns = [*by_axis("bias", "xyz"), *by_axis("mag_bias", "xyz"), *by_axis("gyro_scale", "xyz")]
    truth = {name: result.truth[name][-1] for name in (*columns, *(f"mag_{term}" for term in TERMS))}
    assert truth["mag_xx"] == pytest.approx(0.3, abs=0.1)
    assert sigmas_off(result.summary["final"], truth).max() < 4


@pytest.mark.parametrize("seed", SLOW_SEEDS)
def test_a_gyro_scale_error_is_found(seed, tmp_path):
    flight = Tumble(seed)
    scale = 0.005 * flight.random.choice([-1, 1], 3)
    flight.gyro *= 1 + scale
    check(flight, flight.estimate(tmp_path, {"sensors.gyro.scale_sigma": 0.005}), by_axis("gyro_scale", scale))


@pytest.mark.parametrize("soft", [0, 0.05])
@pytest.mark.parametrize("seed", SLOW_SEEDS)
def test_hard_and_soft_iron_are_found(seed, soft, tmp_path):
    flight = Tumble(seed)
    bias, matrix = Rotation.random(rng=flight.random).apply([5000, 0, 0]), symmetric(flight.random, soft)
    flight.mag += flight.mag @ matrix + bias
    result = flight.estimate(tmp_path, {"sensors.mag.bias_sigma": 3000, "sensors.mag.matrix_sigma": soft})
    check(flight, result, by_axis("mag_bias", bias) | {f"mag_{term}": matrix[at] for term, at in TERMS.items() if soft})


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tumble_is_followed_with_no_gyro_and_its_inertia_found(seed, tmp_path):
    flight = Tumble(seed, rate_deg=5, duration=1200)
    flight.gyro, told = None, INERTIA * (1 + 0.02 * flight.random.choice([-1, 1], 3))
    result = flight.estimate(tmp_path, {"spacecraft": {"inertia": told, "inertia_sigma": 0.02}})
    check(flight, result, by_axis("inertia", INERTIA))
    # With no torque, only the ratios show.
    found = np.array([result.summary["final"][f"inertia_{axis}"] for axis in "xyz"])
    np.testing.assert_allclose(found / found[0], INERTIA / INERTIA[0], rtol=3e-3)


def test_known_calibrations_serve_any_estimator_and_come_before_the_unit_length(tmp_path):
    flight, mount = Tumble(3, duration=200), Rotation.from_rotvec([0.4, -1.0, 2.0])
    flight.gyro = mount.inv().apply(flight.gyro)
    settings = {"sensors.gyro.mount": mount.as_quat(), "sensors.mag": {"direction": True, "noise": 0.006}}
    clean, matrix = flight.estimate(tmp_path, settings).estimates, np.eye(3) + 0.2 * flight.noise(1)[:3]
    for name, bias in (("gyro", [0.1, -0.2, 0.05]), ("mag", [30_000, -9000, 200])):
        setattr(flight, name, getattr(flight, name) @ matrix.T + bias)
        settings |= {f"sensors.{name}.bias": bias, f"sensors.{name}.matrix": matrix}
    corrected = flight.estimate(tmp_path, settings).estimates
    assert list(corrected) == list(clean)
    np.testing.assert_allclose(flight.errors(corrected), flight.errors(clean), atol=1e-9)


def test_a_load_pays_only_for_the_states_that_it_asks_for():
    def words(settings):
        return load_scenario("trmm", {"tasks.mode": False, "tasks.gyroless": False, **settings}).load.words["mekf"]

    zeros = {"sensors.mag.bias_sigma": 0, "sensors.mag.matrix_sigma": 0, "sensors.gyro.scale_sigma": 0}
    bias = {"sensors.mag.bias_sigma": 100}
    assert words({}) == words(zeros) < words(bias) < words(bias | {"sensors.mag.matrix_sigma": 0.01})
    assert sum(load_scenario("cubesat").load.words.values()) <= 16_384


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensors.mag.matrix": np.zeros((3, 3))}, "sensors.mag: matrix must have an inverse"),
        ({"sensors.mag.matrix_sigma": [0.1, -1]}, "matrix_sigma must be from 0"),
        ({"sensors.mag.direction": True}, "set direction = false"),
        ({"sensors.css.normals": [[1, 0, 0], [0, 0, 0]]}, "none the zero vector"),
        ({"spacecraft.inertia": [1, 1, 3]}, "no more than the other two"),
        ({"spacecraft.inertia": [[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]}, "symmetric"),
        ({"spacecraft.inertia": [1, [1, 2], 1]}, "three principal moments"),
    ],
)
def test_bad_keys_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario("cubesat", settings)


@pytest.mark.slow
def test_a_hundred_cubesats():
    errors, nees = [], []
    for seed in range(100):
        result = simulate("cubesat", TUMBLING, seed=seed)
        late = result.errors["t"] >= 11_400
        ratios = [result.errors[f"attitude_{axis}"] / result.estimates[f"sigma_attitude_{axis}"] for axis in "xyz"]
        errors.append(error_deg(result)), nees.append(np.square(ratios).sum(axis=0)[late].mean())
    assert np.median(errors) <= 0.12 and max(errors) <= 0.5 and 2 < np.mean(nees) < 4.5


def test_a_slow_sunrise_is_not_taken_for_a_fault(tmp_path):
    settings = TUMBLING | {"duration": 6000, "truth.random_orbit": False}
    flightsw.run("cubesat", settings=settings, out=tmp_path)
    log = pd.read_csv(tmp_path / "sensors.csv")
    cells = log.filter(regex=r"css_\d").dropna()
    lit = (cells.max(axis=1) > 0.3).rolling(41, min_periods=1, center=True).mean()
    assert 0.2 < (lit == 0).mean() < 0.5
    log[cells.columns] = cells.mul((2 * lit - 1).clip(0, 1).where(lit > 0.5, 1), axis=0)
    summary = flightsw.estimate("cubesat", log, settings=settings).summary
    assert "restarted" not in summary["event_counts"] and summary["sensors"]["css"]["rejected"] < 5


def test_opposite_photodiodes_hold_the_attitude_while_the_sun_is_square_on_one_face():
    """Held on the Sun, four cells are grazed, and the lit one's cosine is flat."""
    held = {"duration": 4000, "score.start": 3000, "truth.tumble": 0.005, "tasks.guidance.target": "sun", **SUNLESS}
    held["truth.random_orbit"] = False
    paired, alone = (simulate("cubesat", held | {"estimators.mekf.use_grazing": use}) for use in (True, False))
    assert attitude_sigma(paired.estimates)[-1] < 0.7 * attitude_sigma(alone.estimates)[-1]
    assert error_deg(paired) < 3 * np.degrees(attitude_sigma(paired.estimates)[-1])
    assert paired.summary["verdict"]["level"] == "good"


def held_inertially(seed):
    attitude = Rotation.random(random_state=seed).as_quat().tolist()
    return {"seed": 200 + seed, "tasks.guidance.target": "inertial", "tasks.guidance.attitude": attitude}


@pytest.mark.parametrize("seed", [3, 31, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(40, 60))])
def test_the_sigmas_hold_in_the_earths_light_at_any_attitude(seed):
    """Held in inertial space. Seeds 3 and 31 pass five sigmas for minutes with an evenly lit Earth for the model."""
    result = simulate("cubesat", held_inertially(seed))
    assert "nees" not in [finding["code"] for finding in result.summary["verdict"]["findings"]]
    assert result.summary["nees"]["mean"] < 10


@pytest.mark.thorough
def test_an_evenly_lit_earth_makes_the_filter_and_the_smoother_too_sure(tmp_path):
    settings = held_inertially(31)
    even = {"sensors.css.albedo_sphere": False}
    assert "nees" in [
        finding["code"] for finding in simulate("cubesat", settings | even).summary["verdict"]["findings"]
    ]
    flightsw.run("cubesat", settings=settings, out=tmp_path / "run")
    truth = pd.read_csv(tmp_path / "run" / "truth.csv").set_index("t")

    def share_past_five_sigmas(settings):
        smoothed = pd.DataFrame(
            flightsw.smooth("cubesat", tmp_path / "run" / "sensors.csv", settings=settings).estimates
        )
        smoothed, columns = smoothed[smoothed["t"] > 7000], ["qx", "qy", "qz", "qw"]
        error = Rotation.from_quat(smoothed[columns]).inv() * Rotation.from_quat(truth.loc[smoothed["t"], columns])
        return (np.abs(error.as_rotvec()) > 5 * smoothed.filter(like="sigma_attitude").to_numpy()).any(axis=1).mean()

    assert share_past_five_sigmas({}) < 0.01 < share_past_five_sigmas(even)
