"""The two-stage kernel against filterpy's full filter."""

import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag, rq

from flightsw.kernels.status import GATED, NOT_FINITE, NOT_POSITIVE, OK
from flightsw.kernels.two_stage import (
    two_stage_arrays,
    two_stage_layout,
    two_stage_output,
    two_stage_predict,
    two_stage_start,
    two_stage_start_correlated,
    two_stage_test,
    two_stage_update,
)


def output(stages):
    size = len(stages.x) + len(stages.z)
    estimate, covariance = np.zeros(size), np.zeros((size, size))
    two_stage_output(stages, estimate, covariance)
    return estimate, covariance


def correlated(rng, n, r, rows=1):
    """A two-stage filter and a full one, from the same random prior."""
    stages, full = two_stage_arrays(n, r, rows), KalmanFilter(n + r, 1)
    root = rng.normal(size=(n + r, n + r)) / math.sqrt(n + r)
    full.x, full.P = rng.normal(size=n + r), root @ root.T
    two_stage_start_correlated(stages, full.x, np.ascontiguousarray(rq(root, mode="r")))
    return stages, full


def contraction(rng, size):
    matrix = rng.normal(size=(size, size))
    return matrix / np.abs(np.linalg.eigvals(matrix)).max()


def step_both(rng, stages, full, a, b, d):
    n, r = len(stages.x), len(stages.z)
    noise, command = 0.1 * rng.normal(size=(n, n)), rng.normal(size=n)
    two_stage_predict(stages, a, b, d, noise)
    stages.x[:] += command
    whole = np.block([[a, np.zeros((n, r)) if b is None else b], [np.zeros((r, n)), np.eye(r) if d is None else d]])
    full.predict(u=command, B=np.eye(n + r, n), F=whole, Q=block_diag(noise @ noise.T, np.zeros((r, r))))
    for _ in range(2):
        row, measured = rng.normal(size=n + r) * (rng.random(n + r) < 0.7), rng.normal()
        assert two_stage_update(stages, row[:n], row[n:], measured, 0.3, math.inf) == OK
        full.update(measured, R=0.3, H=row[None])
        assert (stages.innovation[0], stages.variance[0]) == pytest.approx((full.y.item(), full.S.item()), abs=1e-9)


def assert_equal(stages, full):
    estimate, covariance = output(stages)
    np.testing.assert_allclose(estimate, full.x, rtol=0, atol=1e-10)
    np.testing.assert_allclose(covariance, full.P, rtol=0, atol=1e-10)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_equals_the_full_filter_with_any_disturbance_dynamics(seed, singular):
    rng = np.random.default_rng(seed)
    stages, full = correlated(rng, 4, 3)
    a, b, d = contraction(rng, 4), rng.normal(size=(4, 3)), contraction(rng, 3)
    if singular:
        d[:, 1] = 0.0
    for _ in range(30):
        step_both(rng, stages, full, a, b, d)
        assert_equal(stages, full)


@pytest.mark.parametrize("parameters", [0, 9, 30])
def test_equals_the_full_filter_with_constant_parameters_in_the_output_only(parameters):
    rng = np.random.default_rng(parameters)
    stages, full = correlated(rng, 6, parameters)
    for _ in range(30):
        step_both(rng, stages, full, contraction(rng, 6), None, None)
    assert_equal(stages, full)


def test_a_record_works_as_arrays_do():
    rng = np.random.default_rng(0)
    stages, full = np.zeros(1, two_stage_layout(2, 3))[0], KalmanFilter(5, 1)
    sigma = rng.uniform(0.5, 2, 5)
    two_stage_start(stages, sigma[:2], sigma[2:])
    full.x, full.P = np.zeros(5), np.diag(sigma**2)
    for _ in range(10):
        step_both(rng, stages, full, contraction(rng, 2), rng.normal(size=(2, 3)), contraction(rng, 3))
    assert_equal(stages, full)


@pytest.mark.parametrize(
    ("sigmas", "variance", "status"), [(4.01, 0.3, GATED), (math.nan, 0.3, NOT_FINITE), (1.0, 0.0, NOT_POSITIVE)]
)
def test_a_refused_row_touches_neither_stage(sigmas, variance, status):
    rng = np.random.default_rng(1)
    stages, full = correlated(rng, 4, 3)
    row = rng.normal(size=7)
    expected, sigma = row @ full.x, math.sqrt(row @ full.P @ row + 0.3)
    assert two_stage_update(stages, row[:4], row[4:], expected + sigmas * sigma, variance, 4.0) == status
    assert_equal(stages, full)
    assert two_stage_update(stages, row[:4], row[4:], expected + 3.99 * sigma, 0.3, 4.0) == OK


@pytest.mark.parametrize("count", [2, 3])
def test_rows_are_tested_together_and_not_applied(count):
    rng = np.random.default_rng(2)
    stages, full = correlated(rng, 6, 9, rows=3)
    rows, measured, variances = rng.normal(size=(count, 15)), rng.normal(size=count), rng.uniform(0.1, 1, count)
    square = two_stage_test(stages, rows[:, :6].copy(), rows[:, 6:].copy(), measured, variances)
    innovation, spread = measured - rows @ full.x, rows @ full.P @ rows.T + np.diag(variances)
    assert square == pytest.approx(innovation @ np.linalg.solve(spread, innovation), rel=1e-12)
    np.testing.assert_allclose(stages.innovation[:count], innovation)
    np.testing.assert_allclose(stages.variance[:count], np.diag(spread))
    assert_equal(stages, full)


def test_folding_the_estimate_into_a_reference_changes_nothing():
    rng = np.random.default_rng(3)
    stages, full = correlated(rng, 4, 3)
    reference = np.zeros(7)
    for _ in range(10):
        reference += np.r_[stages.x, stages.z]
        stages.x[:] = stages.z[:] = 0.0
        row, measured = rng.normal(size=7), rng.normal()
        two_stage_update(stages, row[:4], row[4:], measured - row @ reference, 0.3, math.inf)
        full.update(measured, R=0.3, H=row[None])
    full.x -= reference
    assert_equal(stages, full)
