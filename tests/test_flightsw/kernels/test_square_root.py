import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, SquareRootKalmanFilter

from flightsw.kernels.square_root import pack_covariance, potter_downdate, potter_update, time_update
from flightsw.kernels.status import NOT_FINITE, NOT_POSITIVE, OK


def case(seed, n=7):
    random = np.random.default_rng(seed)
    return random, random.normal(size=n), random.normal(size=(n, n)), random.normal(size=n), np.empty((2, n))


@pytest.mark.parametrize("n", [1, 3, 7])
@pytest.mark.parametrize("kind", [KalmanFilter, SquareRootKalmanFilter])
def test_predict_and_update_match_filterpy_on_the_whole_covariance(kind, n):
    random, x, root, _, work = case(n, n)
    noise_root = 0.1 * random.normal(size=(n, n))
    other = kind(n, 1)
    other.x, other.P, other.Q, other.R = x[:, None].copy(), root @ root.T, noise_root @ noise_root.T, np.array([[0.3]])
    for _ in range(30):
        other.F, other.H, y = np.eye(n) + 0.2 * random.normal(size=(n, n)), random.normal(size=(1, n)), random.normal()
        other.predict()
        other.update(y)
        x = other.F @ x
        time_update(root, other.F, noise_root, np.empty((n, 2 * n)))
        assert not np.triu(root, 1).any()
        assert potter_update(x, root, other.H[0], y - other.H[0] @ x, 0.3, work) == OK
        np.testing.assert_allclose(root @ root.T, other.P, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(x, other.x[:, 0], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_a_downdate_undoes_an_update(seed):
    _, x, root, row, work = case(seed)
    x_before, before = x.copy(), root @ root.T
    potter_update(x, root, row, 2.0 - row @ x, 4.0, work)
    assert potter_downdate(x, root, row, 2.0 - row @ x, 4.0, work) == OK
    np.testing.assert_allclose(root @ root.T, before, atol=1e-10)
    np.testing.assert_allclose(x, x_before, atol=1e-10)


@pytest.mark.parametrize(
    ("step", "residual", "variance", "status"),
    [
        (potter_update, np.nan, 1.0, NOT_FINITE),
        (potter_update, 1.0, np.inf, NOT_FINITE),
        (potter_update, 1.0, 0.0, NOT_POSITIVE),
        (potter_downdate, 1.0, 1e-3, NOT_POSITIVE),
    ],
)
def test_a_failed_step_changes_nothing(step, residual, variance, status):
    _, x, root, row, work = case(0)
    before = x.tobytes(), root.tobytes()
    assert step(x, root, row, residual, variance, work) == status
    assert (x.tobytes(), root.tobytes()) == before


def test_a_singular_covariance_survives_the_time_update():
    root = np.diag([2.0, 0.0, 1.0])
    time_update(root, np.eye(3), np.zeros((3, 1)), np.empty((3, 4)))
    np.testing.assert_array_equal(root @ root.T, np.diag([4.0, 0.0, 1.0]))


def test_packing_gives_the_lower_triangle_row_by_row():
    root, packed = case(1)[2], np.empty(28)
    pack_covariance(packed, root)
    np.testing.assert_allclose(packed, (root @ root.T)[np.tril_indices(7)], atol=1e-13)
