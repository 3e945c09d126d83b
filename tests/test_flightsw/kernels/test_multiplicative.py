import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm

from flightsw.kernels.multiplicative import MEKF_SCRATCH, mekf_predict, mekf_update
from flightsw.kernels.status import GATED, OK


def skew(v):
    return np.cross(np.eye(3), v)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
@pytest.mark.parametrize("speed", [1e-3, 0.4])
def test_matches_filterpy_with_a_transition_from_the_matrix_exponential(sign, speed):
    random, scratch = np.random.default_rng(3), np.zeros(1, MEKF_SCRATCH)[0]
    root, dt, noise, walk = 0.1 * random.normal(size=(6, 6)), 2.0, np.array([1e-4, 2e-4, 3e-4]), 3e-3
    other = KalmanFilter(6, 3)
    other.P = root @ root.T
    other.Q = np.kron(walk**2 * np.array([[dt**3 / 3, sign * dt**2 / 2], [sign * dt**2 / 2, dt]]), np.eye(3))
    other.Q[:3, :3] += np.diag(noise * dt)
    for _ in range(10):
        rate, rows, residual = speed * random.normal(size=3), random.normal(size=(3, 3)), 0.1 * random.normal(size=3)
        variance = random.uniform(0.01, 0.1, 3)
        other.x = np.zeros((6, 1))
        other.F = expm(dt * np.block([[-skew(rate), sign * np.eye(3)], [np.zeros((3, 6))]]))
        other.predict()
        other.update(residual[:, None], np.diag(variance), np.hstack([rows, np.zeros((3, 3))]))
        mekf_predict(root, rate * dt, dt, sign, noise, walk, scratch)
        assert mekf_update(root, rows, residual, variance, 100.0, scratch) == OK
        np.testing.assert_allclose(root @ root.T, other.P, atol=1e-13)
        np.testing.assert_allclose(scratch.correction, other.x[:, 0], atol=1e-12)
        assert scratch.square == pytest.approx(other.mahalanobis**2)


def test_a_gated_reading_leaves_the_root_alone():
    root, scratch = np.eye(6), np.zeros(1, MEKF_SCRATCH)[0]
    assert mekf_update(root, np.eye(3), np.array([0.0, 0.0, 10.0]), np.ones(3), 7.0, scratch) == GATED
    np.testing.assert_array_equal(root, np.eye(6))
