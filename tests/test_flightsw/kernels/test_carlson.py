import numpy as np
import pytest
from filterpy.kalman import update

from flightsw.kernels.carlson import carlson_update


@pytest.mark.parametrize("step", [carlson_update, getattr(carlson_update, "py_func", carlson_update)])
def test_scalars_in_turn_give_filterpys_joint_update_and_a_triangular_root(step):
    random = np.random.default_rng(0)
    root, rows = np.tril(random.standard_normal((9, 9))), random.standard_normal((4, 9))
    residuals, variances = random.standard_normal(4), random.uniform(0.1, 2, 4)
    expected, covariance = update(np.zeros(9), root @ root.T, residuals, np.diag(variances), rows)
    square = residuals @ np.linalg.solve(rows @ root @ root.T @ rows.T + np.diag(variances), residuals)
    x = np.zeros(9)
    found = [step(x, root, *scalar, np.zeros((3, 9))) for scalar in zip(rows, residuals, variances, strict=True)]
    np.testing.assert_allclose(x, expected, atol=1e-12)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)
    assert not np.triu(root, 1).any()
    assert sum(innovation**2 / variance for innovation, variance in found) == pytest.approx(square)
