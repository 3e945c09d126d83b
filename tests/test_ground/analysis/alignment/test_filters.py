import numpy as np
import pytest
from alignment_cases import EXTENDED, METHODS, OUTLIERS, STAGGERED, simulate
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag

from ground.analysis.alignment import sightings
from ground.analysis.alignment.filters import smooth, solve_augmented, solve_two_stage
from ground.analysis.alignment.trajectory import TrajectoryFit

CASES = {"nominal": {}, "staggered": STAGGERED, "extended": {**EXTENDED, "align.calibrate_gyro": True}}


def linear_model(settings):
    alignment = simulate(settings).align("two-stage")
    fit = TrajectoryFit(alignment.sightings, alignment.gyro, solve_two_stage, np.zeros(alignment.parameters.size))
    (epochs,) = fit.blocks
    model = fit.model(alignment.used, epochs)
    # filterpy carries the covariance itself, which cannot hold a prior of radians beside noise of arcseconds.
    model.noise_root[0] = np.diag([5e-3] * 3 + [1e-9] * 3)
    return model, alignment.parameters.prior_sigma()


def run_filterpy(model, mean, sigma):
    """Yields the filter after each epoch."""
    size = 6 + len(mean)
    kalman = KalmanFilter(size, 1)
    kalman.x, kalman.P = np.append(np.zeros(6), mean), np.diag(np.append(np.zeros(6), sigma**2))
    for k, root in enumerate(model.noise_root):
        kalman.F = np.vstack([np.hstack([model.transition[k], model.forcing[k]]), np.eye(size)[6:]])
        kalman.Q = block_diag(root @ root.T, np.zeros((len(mean), len(mean))))
        kalman.predict(u=model.offset[k], B=np.eye(size, 6))
        for m in range(*model.bounds[k : k + 2]):
            kalman.update(model.measured[m], R=1.0, H=np.append(model.rows[m], model.parameter_rows[m])[None])
        yield kalman


def gaps(found, mean, covariance):
    sigma = np.sqrt(np.diag(covariance))
    spread = (found.root @ found.root.T - covariance) / np.outer(sigma, sigma)
    return np.abs((found.mean - mean) / sigma).max(), np.abs(spread).max()


@pytest.mark.parametrize("case", CASES)
def test_two_stage_equals_the_augmented_filter_and_filterpy(case):
    model, sigma = linear_model(CASES[case])
    *_, kalman = run_filterpy(model, 0.3 * sigma, sigma)
    for solve in (solve_augmented, solve_two_stage):
        state_gap, covariance_gap = gaps(solve([model], 0.3 * sigma, sigma), kalman.x[6:], kalman.P[6:, 6:])
        print(case, solve.__name__, state_gap, covariance_gap)
        assert state_gap < 1e-7 and covariance_gap < 1e-8


@pytest.mark.parametrize("case", CASES)
def test_the_two_methods_agree_after_iterating(case):
    simulated = simulate({**CASES[case], "truth.outlier_rate": 0.01})
    ours, full = simulated.align("two-stage").posterior, simulated.align("kalman").posterior
    state_gap, covariance_gap = gaps(ours, full.mean, full.root @ full.root.T)
    print(case, state_gap, covariance_gap)
    assert state_gap < 1e-7 and covariance_gap < 1e-8


def test_the_smoother_equals_least_squares_over_the_whole_path():
    model, sigma = linear_model({"duration": 120, "sensors.gyro": {"noise": 1e-5, "bias_walk": 1e-7}})
    count, parameters = len(model.transition), 0.3 * sigma
    design, right = [], []
    for k in range(count):
        step = np.zeros((6, count, 6))
        step[:, k - 1], step[:, k] = -model.transition[k] * (k > 0), np.eye(6)
        design.append(np.linalg.solve(model.noise_root[k], step.reshape(6, -1)))
        right.append(np.linalg.solve(model.noise_root[k], model.offset[k] + model.forcing[k] @ parameters))
        mine = slice(*model.bounds[k : k + 2])
        design.append(np.kron(np.eye(count)[k], model.rows[mine]))
        right.append(model.measured[mine] - model.parameter_rows[mine] @ parameters)
    inverse = np.linalg.pinv(np.vstack(design))
    expected = np.einsum("kim,kjm->kij", *[inverse.reshape(count, 6, -1)] * 2)
    spread = np.sqrt(np.einsum("kii->ki", expected))
    ((*_, states, covariance),) = smooth(lambda _: model, [slice(count)], parameters)
    assert np.abs((states - (inverse @ np.concatenate(right)).reshape(count, 6)) / spread).max() < 1e-6
    assert np.abs((covariance - expected) / (spread[:, :, None] * spread[:, None])).max() < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_cutting_a_log_into_blocks_changes_nothing(method, monkeypatch):
    case = simulate({**STAGGERED, **OUTLIERS, "duration": 1200})
    gyro = case.channels["gyro"]
    case.channels["gyro"] = gyro[(gyro.time_ns < 300e9) | (gyro.time_ns > 420e9)]
    whole = case.align(method)
    monkeypatch.setattr(sightings, "_BLOCK", 50)
    cut = case.align(method)
    assert max(gaps(cut.posterior, whole.posterior.mean, whole.posterior.root @ whole.posterior.root.T)) < 1e-6
    assert np.array_equal(cut.used, whole.used) and cut.passes == whole.passes
    assert cut.misfit.square == pytest.approx(whole.misfit.square, rel=1e-4)
