import numpy as np
import pytest
from helpers import DEGREE, rms

from ground.analysis.smoothing.model_error.gyro import smooth_axis

NOISE = 3.006e-7


def test_solves_the_tridiagonal_system_with_uneven_times():
    rng = np.random.default_rng(0)
    dt, readings, weight = rng.uniform(0.5, 2, 29), rng.normal(size=30), 40.0
    information, differences = np.diag(np.append(dt[0], dt) / 0.5**2), np.diff(np.eye(30), axis=0)
    expected = np.linalg.solve(information + differences.T * (weight / dt) @ differences, information @ readings)
    assert smooth_axis(dt, readings, 0.5, weight).rates == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_the_constraint_at_least_halves_the_noise(seed):
    signal = 0.5 * DEGREE / 3600 * np.sin(2 * np.pi * np.arange(3000) / 600)
    noise = NOISE * np.random.default_rng(seed).normal(size=3000)
    axis = smooth_axis(np.ones(2999), signal + noise, NOISE, None)
    assert axis.has_root
    assert axis.residual_ratio == pytest.approx(1, abs=1e-3)
    assert rms(axis.rates - signal) < 0.5 * rms(noise)


def test_a_constant_rate_with_little_noise_has_no_root():
    axis = smooth_axis(np.ones(99), 1e-3 + 0.5 * NOISE * np.random.default_rng(0).normal(size=100), NOISE, None)
    assert axis.has_root is False
