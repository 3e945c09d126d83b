import numpy as np
import pytest
from scipy.linalg import block_diag, cholesky, lstsq, solve_triangular

from flightsw.kernels.predictive import predictive_add, predictive_scratch, predictive_solve, predictive_step
from flightsw.kernels.status import NOT_FINITE, NOT_POSITIVE, OK

M, Q = 5, 3


def problem(seed):
    random = np.random.default_rng(seed)
    noise, penalty = random.standard_normal((M, M)), random.standard_normal((Q, Q))
    return random.standard_normal((M, Q)), noise @ noise.T, penalty @ penalty.T, random.standard_normal(M)


def least_squares(sensitivity, covariance, weight, residual):
    whitened = solve_triangular(cholesky(covariance, lower=True), np.column_stack([sensitivity, residual]), lower=True)
    return lstsq(np.vstack([whitened[:, :Q], cholesky(weight)]), np.append(whitened[:, Q], np.zeros(Q)))[0]


@pytest.fixture
def scratch():
    return np.zeros(1, predictive_scratch(M, Q)).view(np.recarray)[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_step_minimises_the_cost_for_full_matrices(seed, scratch):
    model_error = np.zeros(Q)
    assert predictive_step(*problem(seed), model_error, scratch) == OK
    np.testing.assert_allclose(model_error, least_squares(*problem(seed)), rtol=1e-9)


def test_measurements_may_be_added_in_groups(scratch):
    (s1, r1, weight, e1), (s2, r2, _, e2), model_error = problem(0), problem(1), np.zeros(Q)
    assert predictive_add(s1, r1, e1, scratch) == predictive_add(s2, r2, e2, scratch) == OK
    assert predictive_solve(weight, model_error, scratch) == OK
    expected = least_squares(np.vstack([s1, s2]), block_diag(r1, r2), weight, np.append(e1, e2))
    np.testing.assert_allclose(model_error, expected, rtol=1e-9)


def test_a_failed_step_leaves_the_model_error_alone(scratch):
    (s, r, w, e), model_error = problem(0), np.ones(Q)
    assert predictive_step(s, -r, w, e, model_error, scratch) == NOT_POSITIVE
    assert predictive_step(0 * s, r, 0 * w, e, model_error, scratch) == NOT_POSITIVE
    assert predictive_step(s, r, w, np.nan * e, model_error, scratch) == NOT_FINITE
    assert (model_error == 1).all()
