import numpy as np
from scipy.spatial.transform import Rotation
from tumbles import INERTIA, free_motion

from flightsw.jit import entry
from flightsw.models.rigid_body import BODY, set_inertia, tumble

AXES = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()
START, RATE = Rotation.from_rotvec([1.0, -2.0, 0.4]), np.array([0.1, -0.07, 0.15])
TORQUE, MOMENTUM, SPAN = np.array([2e-5, -1e-5, 1e-5]), np.array([1e-3, 2e-3, -1e-3]), 4.0


@entry
def carry(bodies, q, rate, transition):
    set_inertia(bodies[0])
    tumble(bodies[0], q, rate, SPAN, transition)


def by_scipy(error):
    inertia = AXES.T * (INERTIA * np.exp(error[:3])) @ AXES
    start = START * Rotation.from_rotvec(error[6:])
    attitudes, rates = free_motion(inertia, start, RATE + error[3:6], [0, SPAN], lambda *_: TORQUE, MOMENTUM)
    return attitudes[-1], rates[-1]


def test_the_motion_and_its_transition_are_scipys_with_wheels_and_a_torque():
    body, q, rate, transition = np.zeros(1, BODY), START.as_quat(), RATE.copy(), np.zeros((7, 9))
    body["axes"], body["moments"], body["torque"], body["momentum"] = AXES, INERTIA, TORQUE, MOMENTUM
    carry(body, q, rate, transition)
    attitude, expected = by_scipy(np.zeros(9))
    assert (attitude.inv() * Rotation.from_quat(q)).magnitude() < 1e-6
    np.testing.assert_allclose(rate, expected, atol=1e-7)
    for column, step in enumerate(1e-5 * np.eye(9)):
        (before, slower), (after, faster) = by_scipy(-step), by_scipy(step)
        change = np.concatenate([faster - slower, (before.inv() * after).as_rotvec()]) / 2e-5
        np.testing.assert_allclose(transition[:6, column], change, atol=1e-4)
