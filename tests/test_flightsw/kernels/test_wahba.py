import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flightsw.kernels.wahba import WAHBA_SCRATCH, add_pair, solve_wahba


def fit(body, inertial, weights):
    profile = np.zeros((3, 3))
    for pair in zip(body, inertial, weights, strict=True):
        add_pair(profile, *pair)
    return Rotation.from_quat(solve_wahba(profile, weights.sum(), np.zeros(1, WAHBA_SCRATCH).view(np.recarray)[0]))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@pytest.mark.parametrize("turn", [Rotation.random(rng=1), Rotation.from_rotvec(np.pi * np.array([0.6, 0, 0.8]))])
@pytest.mark.parametrize("pairs", [2, 20])
def test_it_agrees_with_scipy(turn, pairs):
    random = np.random.default_rng(pairs)
    body, weights = unit(random.standard_normal((pairs, 3))), 10 ** random.uniform(0, 4, pairs)
    inertial = unit(turn.apply(body) + 0.01 * random.standard_normal((pairs, 3)))
    expected, _ = Rotation.align_vectors(inertial, body, weights)
    assert (expected.inv() * fit(body, inertial, weights)).magnitude() < 1e-9


def test_one_pair_gives_one_of_the_rotations_that_fit_it():
    body, inertial = unit(np.array([[1.0, 2, 3]])), unit(np.array([[-2.0, 0.5, 1]]))
    np.testing.assert_allclose(fit(body, inertial, np.ones(1)).apply(body), inertial, atol=1e-12)
