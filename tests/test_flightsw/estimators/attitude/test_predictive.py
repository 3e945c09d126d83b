"""Both predictive filters."""

import numpy as np
import pytest
from flights import error_deg, events, logged_error_deg, simulate
from helpers import DEGREE, angles_between, attitudes, rms
from scipy.spatial.transform import Rotation
from tumbles import INERTIA, Tumble, free_motion

from ground.scenario import load_scenario
from hil.flying.runner import make_world

GATES = {"predictive": 0.02, "predictive-rate": 0.05}
# Two fixed directions at right angles, always in view.
TWO_VECTORS = {
    "duration": 6000,
    "score.start": 1000,
    "sensors.mag": {"direction": True, "noise": 1e-3, "reference": [0, 0, 1]},
    "sensors.sun": {"noise": 1e-3, "reference": [1, 0, 0]},
    "truth.sensors.sun": False,
}
SINGLE_SAMPLE_DEG = 1e-3 * np.sqrt(1 + 1 + 1 / 2) / DEGREE


@pytest.mark.parametrize("estimator", GATES)
def test_the_independent_log(estimator, data):
    assert logged_error_deg("trmm", data / "trmm", 11_000, estimator=estimator) < GATES[estimator]


@pytest.mark.parametrize("estimator", GATES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 30))])
def test_it_is_accurate_and_keeps_its_norm(estimator, seed):
    result = simulate("trmm", estimator=estimator, seed=seed)
    assert error_deg(result) < GATES[estimator]
    norms = np.linalg.norm([result.estimates[name] for name in ("qx", "qy", "qz", "qw")], axis=0)
    assert np.abs(norms - 1).max() < 1e-12


@pytest.mark.parametrize(("estimator", "horizon"), [("predictive", 0), ("predictive", 50), ("predictive-rate", None)])
def test_it_follows_the_equations(estimator, horizon):
    dt, weight, options = 2.0, 3e6, f"estimators.{estimator}"
    settings = {"duration": 200, "flight.period": dt, "truth.references": True, f"{options}.weight": weight}
    settings |= {} if horizon is None else {f"{options}.horizon": horizon}
    scenario, estimates = load_scenario("trmm", settings), simulate("trmm", settings, estimator=estimator).estimates
    (segment,) = make_world(scenario).segments()
    attitude, bias, expected = attitudes(estimates)[0], np.zeros(3), []
    for k, rate in enumerate(segment.channels["gyro"].values, 1):
        attitude = attitude * Rotation.from_rotvec((rate - bias) * dt)
        information, score = weight * np.eye(3), np.zeros(3)
        for name in ("mag", "sun"):
            channel, variance = segment.channels[name], scenario.sensors[name].noise ** 2
            predicted = attitude.inv().apply(channel.references[k])
            information += (predicted @ predicted * np.eye(3) - np.outer(predicted, predicted)) / variance
            score += np.cross(channel.values[k], predicted) / variance
        u = np.linalg.solve(information, score)
        if horizon is not None:
            span = max(horizon, dt)
            u, bias = 2 * dt * (span - dt / 2) / span**2 * u, bias - 2 * dt / span**2 * u
        attitude = attitude * Rotation.from_rotvec(u)
        expected.append(attitude)
    assert (Rotation.concatenate(expected).inv() * attitudes(estimates)[1:]).magnitude().max() < 1e-10


@pytest.mark.parametrize("weight", [3e5, 1e6, 1e7])
def test_the_published_form_removes_no_noise_at_any_weight(weight):
    published = {"estimators.predictive": {"horizon": 0, "weight": weight}}
    result = simulate("trmm", TWO_VECTORS | published, estimator="predictive")
    assert error_deg(result) == pytest.approx(SINGLE_SAMPLE_DEG, rel=0.1)


def test_the_horizon_removes_most_of_it():
    assert error_deg(simulate("trmm", TWO_VECTORS, estimator="predictive")) < 0.1 * SINGLE_SAMPLE_DEG


def test_the_rate_filter_converges_from_a_half_turn():
    short = {"duration": 1000, "score.start": 800}
    wrong = attitudes(simulate("trmm", short).truth)[0] * Rotation.from_rotvec(np.radians([100, -100, 94]))
    settings = {**short, "tasks.acquisition.first_guess": wrong.as_quat(), "estimators.predictive-rate.weight": 1e6}
    result = simulate("trmm", settings, estimator="predictive-rate")
    assert result.errors["attitude"][0] > 150 * DEGREE
    assert error_deg(result) < 0.1


@pytest.mark.parametrize("weight", [1e6, 1e10])
def test_the_online_weight_recovers_from_a_bad_start(weight):
    fixed, adapted = (
        simulate("trmm", {"estimators.predictive-rate": {"weight": weight, "adapt": on}}, estimator="predictive-rate")
        for on in (False, True)
    )
    assert error_deg(adapted) < 0.045 < error_deg(fixed)


def test_a_nominal_rate_stands_in_for_the_gyro():
    options = {"weight": 1e7, "nominal_rate": [0, -1.1458e-3, 0]}
    settings = {"sensors.gyro": False, "estimators.predictive-rate": options}
    assert error_deg(simulate("trmm", settings, estimator="predictive-rate")) < 0.2


def test_outliers_are_refused_but_a_lasting_change_is_followed():
    spikes = {"kind": "spike", "sensor": "mag", "start": 10, "rate": 0.01, "size": 2e4}
    jolt = {"kind": "bias", "sensor": "gyro", "start": 100, "stop": 101, "size": [0.03, 0.02, 0.01]}
    settings = {"duration": 1400, "score.start": 1100, "estimators.predictive-rate.weight": 1e7}
    clean = simulate("trmm", settings, estimator="predictive-rate")
    faulty = simulate("trmm", {**settings, "faults": [spikes, jolt]}, estimator="predictive-rate")
    assert faulty.summary["sensors"]["mag"]["reasons"]["gated"] >= 10
    assert not events(faulty, "restarted")
    assert rms(angles_between(clean.estimates, faulty.estimates)[1100:]) < 0.01 * DEGREE


def tumbling(flight, folder, inertia, **options):
    flight.gyro = None
    settings = {"spacecraft": {"inertia": inertia}, "estimators.predictive": options}
    return flight.estimate(folder, settings, estimator="predictive").estimates


def test_with_an_inertia_and_no_gyro_the_model_error_is_the_torque(tmp_path):
    # Slowly, since the torque found is off by a share of about the angle turned in a horizon.
    flight, torque = Tumble(1, rate_deg=0.3, duration=300), np.array([2e-7, -3e-7, 1e-7])
    motion = free_motion(np.diag(INERTIA), flight.attitude[0], flight.rate[0], flight.t, lambda *_: torque)
    flight.attitude, flight.rate = motion
    flight.mag, flight.sun = flight.attitude.inv().apply(flight.field), flight.attitude.inv().apply([1, 0, 0])
    estimates = tumbling(flight, tmp_path, INERTIA)
    found = [estimates[f"model_error_{axis}"][100:].mean() for axis in "xyz"]
    np.testing.assert_allclose(found, torque, atol=0.1 * np.linalg.norm(torque))
    assert flight.score(estimates)[0] < 0.2


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 23))])
def test_it_follows_a_tumble_better_than_the_published_form(seed, tmp_path):
    flight = Tumble(seed, rate_deg=5, duration=600)
    told = INERTIA * (1 + 0.02 * flight.random.choice([-1, 1], 3))
    ours, published = (flight.score(tumbling(flight, tmp_path, told, **given))[0] for given in ({}, {"horizon": 0}))
    assert ours < published < 5
