import numpy as np
from spinning import step

import hil
from flightsw.devices.star_mapper import SIGHTING
from ground import load_scenario
from ground.telemetry.packets import encode

NOISE = {"phi": 0.01, "psi": 0.02, "theta": 0.03, "tau": 0.04, "xi": 0.05, "momentum": 0.6, "eddy": 7000.0}


def covariance_after_one_step(form):
    """With a sighting of no star at the epoch, so that adding the noise is all that happens."""
    settings = {"estimators.noise-added.form": form, "estimators.noise-added.noise": NOISE}
    scenario = load_scenario("spinner", settings, estimator="noise-added")
    reply = step(hil.boot(scenario), scenario.load, 0, encode(SIGHTING, star=-1))
    return scenario.model.first_root(), reply["noise_added_telemetry"]["covariance"][0]


def test_the_qr_form_adds_to_the_covariance():
    root, packed = covariance_after_one_step("qr")
    expected = root @ root.T + np.diag(list(NOISE.values())) ** 2
    np.testing.assert_allclose(packed, expected[np.tril_indices(7)], rtol=1e-12, atol=1e-18)


def test_the_report_s_form_adds_to_the_root():
    root, packed = covariance_after_one_step("sum")
    root += np.diag(list(NOISE.values()))
    np.testing.assert_allclose(packed, (root @ root.T)[np.tril_indices(7)], rtol=1e-12, atol=1e-18)
