import numpy as np
import pytest
from flights import IN_ECLIPSE, SUNLESS, attitude_sigma, error_deg, events, simulate
from helpers import attitudes, rms
from scipy.spatial.transform import Rotation

from hil.flying.runner import RunFailed

SHORT = {"duration": 400, "score.start": 0}


def test_two_vectors_give_the_attitude_at_once():
    result = simulate("trmm", SHORT)
    assert events(result, "acquired") == [(0, "none")]
    assert events(result, "mode_changed") == [(0, "acquired")]


@pytest.mark.parametrize("geometry", [SUNLESS, IN_ECLIPSE], ids=["sunless", "eclipse"])
def test_one_turning_vector_is_enough_and_the_covariance_is_honest(geometry):
    scaled = []
    for seed in range(8):
        attitude = {"truth.attitude": Rotation.random(rng=seed).as_quat()} if geometry is IN_ECLIPSE else {}
        result = simulate("trmm", SHORT | geometry | attitude, seed=seed)
        assert result.summary["sensors"]["sun"]["sent"] == 0
        assert 0 < result.estimates["t"][0] <= 300
        scaled.append(result.errors["attitude"][0] / attitude_sigma(result.estimates)[0])
    assert 0.3 < rms(scaled) < 1.6


def test_a_run_that_never_sees_the_sun():
    result = simulate("trmm", SUNLESS)
    assert result.summary["sensors"]["sun"]["sent"] == 0
    assert error_deg(result) < 0.02


def test_one_fixed_vector_never_gives_an_attitude():
    fixed = {"sensors.sun": False, "sensors.mag.reference": [2e4, 0, 1e4], "tasks.field": False}
    with pytest.raises(RunFailed, match="no estimate") as failed:
        simulate("trmm", {"duration": 700, **fixed})
    assert failed.value.summary["estimates"] == 0


def test_a_first_guess_is_taken_as_it_is():
    guess = attitudes(simulate("trmm", SHORT | IN_ECLIPSE).truth)[0]
    silent = [{"kind": "dropout", "sensor": "mag"}]
    known = {"tasks.acquisition": {"first_guess": guess.as_quat(), "first_sigma": 0.02}, "faults": silent}
    estimates = simulate("trmm", SHORT | IN_ECLIPSE | known).estimates
    assert (guess.inv() * attitudes(estimates)[0]).magnitude() < 1e-12
    assert attitude_sigma(estimates)[0] == pytest.approx(0.02 * np.sqrt(3))
