"""The spinner's estimators against an independent implementation."""

import numpy as np
import pytest
from helpers import ARCSEC, angles_between, read_csv
from spinning import DISTURBED, final_errors, run, spin_error

import hil
from ground import load_scenario

NO_NOISE = {"truth.noise": 0, "estimators.least-squares.span": 0, "estimators.jazwinski.length": 100}


@pytest.mark.parametrize("name", ["ekf", "window", "schmidt", "noise-added"])
def test_follows_the_independent_implementation(data, name):
    result = hil.estimate(load_scenario("spinner", estimator=name), [data / "spinner/log.csv"])
    expected = read_csv(data / f"spinner/expected_{name}.csv")
    np.testing.assert_allclose(result.estimates["t"], expected["t"], atol=1e-9, rtol=0)
    print(f"{name}: {angles_between(result.estimates, expected)[-1] / ARCSEC:.5f} arcsec")
    assert angles_between(result.estimates, expected)[-1] < 0.1 * ARCSEC


@pytest.mark.parametrize(("name", "expected"), [("ekf", 7.352), ("schmidt", 5.610), ("noise-added", 1.265)])
def test_without_noise_a_filter_is_left_with_its_linearisation_error(name, expected):
    # The expected figures are estimate less truth.
    assert -spin_error(run(NO_NOISE, estimator=name))[-1] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("name", ["least-squares", "jazwinski", "window"])
def test_without_noise_limited_memory_leaves_no_error(name):
    assert run(NO_NOISE, estimator=name).errors["attitude"][-1] < 0.05 * ARCSEC


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("ekf", 11, 18), ("schmidt", 0, 17), ("noise-added", 0, 12), ("least-squares", 0, 12), ("jazwinski", 0, 11)],
)
def test_median_error_at_400_sightings(name, least, most):
    errors, _ = final_errors(100, estimator=name)
    print(f"{name}: median {np.median(errors):.2f}, worst {errors.max():.1f} arcsec")
    assert least <= np.median(errors) <= most
    assert errors.max() <= 60


@pytest.mark.slow
def test_the_ekf_cannot_follow_torques_that_it_does_not_model():
    errors, _ = final_errors(5, source=DISTURBED, estimator="ekf")
    assert np.median(errors) == pytest.approx(154, abs=5)
