"""Users' controllers of wheels and coils."""

import numpy as np
import pytest
from flights import events, simulate
from helpers import DEGREE, EXAMPLES

from ground.data.tables import stack

RATES = ["rate_x", "rate_y", "rate_z"]
WHEEL_SHARES = np.linalg.pinv(np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1], [1, -1, 1]]).T / 3**0.5)


class Pointer:
    def start(self):
        pass

    def control(self, q, rate, target_q, target_rate, valid):
        if not valid:
            return {}
        error = target_q[3] * q[:3] - q[3] * target_q[:3] - np.cross(target_q[:3], q[:3])
        return {"wheels": WHEEL_SHARES @ (2e-4 * np.sign(q @ target_q) * error + 3e-3 * (rate - target_rate))}


def test_a_b_dot_class_detumbles_as_soon_as_the_built_in_law():
    settings = {"duration": 2500, "score.start": 0}
    ours, theirs = (
        simulate("cubesat", settings, plugins=plugins).summary["control"] for plugins in ([], [EXAMPLES / "bdot.py"])
    )
    assert theirs["detumble_time"] == pytest.approx(ours["detumble_time"], rel=0.05)
    assert (theirs["modes"], theirs["peak_momentum"]) == ([], 0)


def test_a_notebooks_b_dot_flies_unedited(data):
    result = simulate("cubesat", {"duration": 4500}, plugins=[data.parent / "cases/numpy/bdot.py"])
    assert np.linalg.norm(stack(result.truth, RATES)[-1]) < 1 * DEGREE


def test_a_class_points_at_the_target_of_guidance():
    commands = [{"at": 1000, "command": "target", "values": {"target": "sun"}}]
    settings = {"duration": 2000, "score.start": 0, "truth.tumble": 0.05, "commands": commands}
    error = simulate("cubesat", settings, plugins=[Pointer]).truth["pointing_error"] / DEGREE
    assert max(error[3990], error[-1]) < 3 < 20 < error[4010]


def test_a_plug_in_obeys_and_refuses_a_command_of_its_own():
    commands = [
        {"at": at, "command": "spin", "values": {"rate": rate}}
        for at, rate in ((600, [0, 0.03, 0.04]), (900, [1, 0, 0]))
    ]
    settings = {"duration": 1200, "score.start": 0, "truth.tumble": 0.02, "commands": commands}
    result = simulate("cubesat", settings, plugins=[EXAMPLES / "spin_up.py"])
    np.testing.assert_allclose(stack(result.truth, RATES)[-1], [0, 0.03, 0.04], atol=0.01)
    assert result.summary["commands"] == {"carried_out": 1, "refused": 1, "unanswered": 0}
    assert events(result, "command_refused") == [(900, "out_of_range")]
