import numpy as np
import pytest
from alignment_cases import EXTENDED, simulate
from scipy.spatial.transform import Rotation

from ground.truth.slews import attitude

ALL = slice(None)
ALL_KINDS = {
    **EXTENDED,
    "duration": 60,
    "align.calibrate_gyro": True,
    "sensors.gyro.mount": Rotation.from_rotvec([0.3, -1.1, 0.7]).as_quat(),
    "sensors.mag.mount": Rotation.from_rotvec([1.3, 0.4, -0.2]).as_quat(),
    "sensors.q": {"kind": "attitude", "noise_arcsec": [1, 2, 8], "mount": Rotation.from_rotvec([2, 1, -1]).as_quat()},
}


@pytest.fixture(scope="module")
def alignment():
    return simulate(ALL_KINDS).align()


def test_the_rows_match_finite_differences(alignment):
    sightings, parameters, values = alignment.sightings, alignment.parameters, alignment.posterior.mean
    attitudes = Rotation.from_quat(
        attitude(simulate(ALL_KINDS).scenario.truth.options, sightings.time_ns(ALL)).as_quat()
    )
    rows = sightings.linearise(values, ALL, attitudes.as_quat())
    for column, step in enumerate(np.diag(1e-3 * parameters.prior_sigma())):
        change = rows.residual - sightings.linearise(parameters.moved(values, step), ALL, attitudes.as_quat()).residual
        np.testing.assert_allclose(
            change, rows.parameters[:, :, column] * step[column], atol=1e-3 * np.abs(change).max() + 1e-9
        )
    for turn in 1e-7 * np.eye(3):
        change = (
            rows.residual
            - sightings.linearise(values, ALL, (attitudes * Rotation.from_rotvec(turn)).as_quat()).residual
        )
        np.testing.assert_allclose(change, rows.attitude @ turn, atol=1e-3 * np.abs(change).max())


def test_the_gyros_sensitivity_matches_finite_differences(alignment):
    epochs_ns = np.array([1_300_000_000, 47_800_000_000])

    def turn(errors):
        turns = alignment.gyro.turns(epochs_ns[:1], epochs_ns[1:], errors[3:].reshape(3, 3), errors[:3])
        return turns.rotations, turns.sensitivity

    errors = np.append([1e-4, -2e-4, 3e-4], np.linspace(-0.02, 0.03, 9))
    before, (sensitivity,) = turn(errors)
    for step in 1e-7 * np.eye(12):
        (change,) = (before.inv() * turn(errors + step)[0]).as_rotvec()
        np.testing.assert_allclose(change, -sensitivity @ step, atol=1e-3 * np.abs(change).max())
