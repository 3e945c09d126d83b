"""The Kalman smoother against SciPy's least squares, the onboard filter, and sensors' faults."""

import tomllib

import numpy as np
import pytest
from fault_cases import Trial, shortfalls
from helpers import EXAMPLES, attitudes, flightsw, rms
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from smoothing_cases import RELATIVES, smoothed, write_any

from ground import load_scenario
from ground.analysis.smoothing.kalman import backward, fit
from ground.analysis.smoothing.smoother import smooth
from ground.data.readings import Channel
from ground.data.tables import stack
from ground.logs.reader import read_logs

PASSING_FAULTS = (
    *("clean-tracker", "clean-mems", "all-silent", "stuck-tracker", "gyro-spike"),
    *("gyro-gap", "gyro-bias-step", "gyro-axis-dead", "gyro-clipped", "magnet"),
)
WRONG_SETTINGS = ("noise-understated", "late-tracker", "sampled-gyro", "mag-axes")


def test_matches_a_direct_minimisation(monkeypatch):
    monkeypatch.setattr(backward, "_BLOCK", 4)
    monkeypatch.setattr(fit, "_SETTLED", 1e-12)
    rng, count, dt, white, walk, sigma = np.random.default_rng(0), 11, 2.0, 1e-3, 2e-4, 5e-3
    noise, mount = np.array([0.002, 0.002, 0.01]), Rotation.from_rotvec([0.3, -1.1, 0.7])
    rates, truth = 0.01 * rng.normal(size=3) + np.zeros((count - 1, 3)), [Rotation.random(rng=rng)]
    for step in Rotation.from_rotvec(rates * dt):
        truth.append(truth[-1] * step)
    truth, time_ns = Rotation.concatenate(truth), 2_000_000_000 * np.arange(count)
    read = rates + rng.normal(0, sigma, 3) + rng.normal(0, white / dt**0.5, rates.shape)
    seen = (truth * mount * Rotation.from_rotvec(noise * rng.normal(size=(count, 3))))[::2]
    process = np.array([[white**2 * dt + walk**2 * dt**3 / 3, -(walk**2) * dt**2 / 2], [0, walk**2 * dt]])
    whiten = np.linalg.inv(np.linalg.cholesky(np.triu(process) + np.triu(process, 1).T))

    def residuals(x):
        track, bias = truth * Rotation.from_rotvec(x[: 3 * count].reshape(-1, 3)), x[3 * count :].reshape(-1, 3)
        slip = ((track[:-1] * Rotation.from_rotvec((read - bias[:-1]) * dt)).inv() * track[1:]).as_rotvec()
        steps = np.tensordot(whiten, [slip, np.diff(bias, axis=0)], 1)
        misses = ((track[::2] * mount).inv() * seen).as_rotvec() / noise
        return np.concatenate([steps.ravel(), misses.ravel(), bias[0] / sigma])

    direct = least_squares(residuals, np.zeros(6 * count), "3-point", method="lm", xtol=1e-14)
    sigmas = np.sqrt(np.diag(np.linalg.inv(direct.jac.T @ direct.jac)))
    sensors = {
        "mag": False,
        "gyro": {"kind": "gyro", "noise": white, "bias_walk": walk, "bias_sigma": sigma},
        "st": {"kind": "attitude", "noise": noise, "mount": mount.as_quat()},
    }
    scenario = load_scenario("sampex", {"truth": False, "sensors": sensors})
    table = smooth(
        scenario, {"gyro": Channel(time_ns[1:], read), "st": Channel(time_ns[::2], seen.as_quat())}
    ).estimates
    found = [(truth.inv() * attitudes(table)).as_rotvec(), stack(table, ["bias_x", "bias_y", "bias_z"])]
    # The two differ in how the noise turns with the body within an interval, by about 2% of that noise.
    assert np.abs((np.ravel(found) - direct.x) / sigmas).max() < 0.02
    columns = [stack(table, [f"sigma_{state}_{axis}" for axis in "xyz"]) for state in ("attitude", "bias")]
    assert np.ravel(columns) == pytest.approx(sigmas, rel=0.01)


@pytest.mark.parametrize("name", ["clean-tracker", "clean-mems"])
def test_the_sigmas_are_true_and_it_beats_the_filter(name, tmp_path):
    squares = []
    for seed in range(6):
        write_any(name, seed, tmp_path)
        ours = Trial.of(tmp_path, {}, smoothed)
        squares.append(np.mean(np.square(ours.errors / ours.sigmas)))
    assert 0.75 < np.mean(squares) < 1.3
    filtered = Trial.of(tmp_path, {})
    assert rms(ours.errors[100:]) < 0.9 * rms(filtered.errors[100:])


@pytest.mark.parametrize("name", PASSING_FAULTS + WRONG_SETTINGS)
def test_the_shared_cases(data, name):
    cases = data.parent / "cases" / "faults"
    assert not shortfalls(cases / name, tomllib.loads((cases / "expected.toml").read_text())[name], smoothed)


@pytest.mark.parametrize("name", [*PASSING_FAULTS[2:], *RELATIVES])
def test_a_fault_is_found_and_bridged(name, tmp_path):
    assert not shortfalls(tmp_path, write_any(name, 0, tmp_path), smoothed)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PASSING_FAULTS, *WRONG_SETTINGS, *RELATIVES])
def test_on_twenty_seeds(name, tmp_path):
    tried = {seed: shortfalls(tmp_path, write_any(name, seed, tmp_path), smoothed) for seed in range(100, 120)}
    short = {seed: found for seed, found in tried.items() if found}
    # Where only one end of a false lock shows as a jump, the whole arc is doubted. That is cautious, and never wrong.
    cautious = [
        s for s, found in short.items() if name == "false-lock" and found[:-1] == ["the last quarter is in doubt"]
    ]
    assert list(short) == cautious and len(cautious) <= 3, short


def test_faults_are_only_reported_when_mending_is_off(tmp_path):
    write_any("gyro-bias-step", 0, tmp_path)
    trial = Trial.of(tmp_path, {"smooth.mend_faults": False}, smoothed)
    assert np.abs(trial.errors / trial.sigmas).max() > 10
    assert trial.verdict["level"] != "good"
    assert not trial.broken_promise()


def test_minimum_model_error_says_that_it_leaves_out_the_gyros_noise(tmp_path):
    write_any("clean-tracker", 0, tmp_path)
    for settings in ({"smooth.method": "model-error"}, {"smooth.weight": 1e16}, {"smooth.order": 1}):
        assert not Trial.of(tmp_path, settings, smoothed).broken_promise()
    tries = [f.get("try") for f in Trial.of(tmp_path, {"smooth.weight": 1e16}, smoothed).verdict["findings"]]
    assert {"smooth.method": "kalman"} in tries


def test_the_verdict_comes_first_and_strict_acts_on_it(tmp_path):
    write_any("stuck-tracker", 0, tmp_path)
    lines = flightsw("smooth", "scenario.toml", "log.csv", "--strict", status=1, cwd=tmp_path).stdout.splitlines()
    assert lines[1].split()[:2] == ["verdict", "caution:"]
    assert "st repeated one value" in " ".join(lines[:3])


def test_sentinel_2a_is_good(data):
    scenario = load_scenario(EXAMPLES / "sentinel2a.toml")
    logs = [data / "sentinel2a" / f"{name}.csv" for name in ("gyro", "st1", "st2")]
    assert smooth(scenario, read_logs(logs, scenario).channels).summary["verdict"]["findings"] == []
