import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from flightsw.kernels import quaternion as quat

# Both sides of the switch from series to sin and cos, and angles up to nearly a half turn.
vectors = st.tuples(st.tuples(*[st.floats(-1, 1)] * 3), st.sampled_from([1e-9, 0.05, 0.07, 1.8])).map(
    lambda drawn: np.multiply(*drawn)
)


def same(q, rotation):
    return (Rotation.from_quat(q).inv() * rotation).magnitude() < 1e-14 and abs(np.linalg.norm(q) - 1) < 1e-15


@given(vectors, vectors)
def test_agrees_with_scipy(a, b):
    first, second = Rotation.from_rotvec(a), Rotation.from_rotvec(b)
    q = first.as_quat()
    assert same(quat.from_rotation_vector(a), first)
    assert same(quat.compose(q, second.as_quat()), first * second)
    assert same(quat.turn(q, b), first * second)
    assert same(quat.conjugate(q), first.inv())
    assert same(quat.normalise(3 * q), first)
    np.testing.assert_allclose(quat.to_rotation_vector(-q), a, atol=1e-14)
    np.testing.assert_allclose(quat.rotation_between(q, (first * second).as_quat()), b, atol=1e-13)
    np.testing.assert_allclose(quat.rotate(q, b), first.apply(b), atol=1e-14)
    np.testing.assert_allclose(quat.rotate_back(q, b), first.inv().apply(b), atol=1e-14)
    np.testing.assert_allclose(quat.attitude_matrix(q), first.as_matrix().T, atol=1e-15)


@given(vectors)
def test_the_rate_jacobian_matches_central_differences(v):
    def turned(change):
        return (Rotation.from_rotvec(v).inv() * Rotation.from_rotvec(v + change)).as_rotvec()

    differences = np.column_stack([(turned(step) - turned(-step)) / 2e-6 for step in 1e-6 * np.eye(3)])
    np.testing.assert_allclose(quat.rate_jacobian(v), differences, atol=1e-8)
