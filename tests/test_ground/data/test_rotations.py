import numpy as np
import pytest
from scipy.spatial.transform import Rotation as SciPys

from ground.data.rotations import Rotation


def close(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-14)


@pytest.mark.parametrize("shape", [(), (1,), (3,), (4,), (200,)])
def test_every_method_agrees_with_scipy_in_value_and_sign(shape):
    random = np.random.default_rng(len(shape))
    q, other, vectors = (random.standard_normal((*shape, size)) for size in (4, 4, 3))
    ours, theirs = Rotation.from_quat(q), SciPys.from_quat(q)
    close((ours * Rotation.from_quat(other).inv()).as_quat(), (theirs * SciPys.from_quat(other).inv()).as_quat())
    close(ours.apply(vectors), theirs.apply(vectors))
    close(ours.apply([1, 2, 3]), theirs.apply([1, 2, 3]))
    close(ours.as_rotvec(), theirs.as_rotvec())
    close(ours.as_matrix(), theirs.as_matrix())
    close(Rotation.from_matrix(theirs.as_matrix()).as_quat(), SciPys.from_matrix(theirs.as_matrix()).as_quat())
    close(Rotation.from_rotvec(3 * vectors).as_quat(), SciPys.from_rotvec(3 * vectors).as_quat())
    for axes in ("ZXZ", "ZYX"):
        close(Rotation.from_euler(axes, 3 * vectors).as_quat(), SciPys.from_euler(axes, 3 * vectors).as_quat())


@pytest.mark.parametrize("angle", [0, 1e-300, 1e-160, 1e-9, 3.14159])
def test_tiny_and_half_turns_keep_their_digits(angle):
    vector = angle * np.array([0.6, 0, -0.8])
    np.testing.assert_allclose(Rotation.from_rotvec(vector).as_rotvec(), vector, rtol=1e-14)


def test_a_quaternion_of_no_length_is_refused():
    with pytest.raises(ValueError, match="no length"):
        Rotation.from_quat([[0, 0, 0, 1], [0, 0, 0, 0]])
