"""The spinner's estimators against an independent implementation."""

import numpy as np
import pytest
from helpers import ARCSEC, angles_between, read_csv

import hil
from ground import load_scenario


@pytest.mark.parametrize("name", ["ekf", "window", "schmidt", "noise-added"])
def test_follows_the_independent_implementation(data, name):
    result = hil.estimate(load_scenario("spinner", estimator=name), [data / "spinner/log.csv"])
    expected = read_csv(data / f"spinner/expected_{name}.csv")
    np.testing.assert_allclose(result.estimates["t"], expected["t"], atol=1e-9, rtol=0)
    assert angles_between(result.estimates, expected)[-1] < 0.1 * ARCSEC
