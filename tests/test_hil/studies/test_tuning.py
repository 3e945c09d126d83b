import numpy as np
import pytest
from helpers import attitudes, flightsw

import hil
from ground.data.errors import InputError
from ground.scenario import load_scenario
from hil.flying.runner import Route, fly, make_world
from hil.studies.tuning import PooledResiduals, tune

SHORT = {"duration": 6000, "score.start": 1000}


def test_the_onboard_statistics_are_those_of_the_residuals():
    settings = {"duration": 1250, "score.start": 200, "truth.references": True, "link.batch": 333}
    scenario = load_scenario(
        "trmm", {**settings, "estimators.predictive-rate.weight": 1e6}, estimator="predictive-rate"
    )
    pooled = PooledResiduals(scenario)
    fly(scenario, make_world, Route(), [pooled])
    (segment,) = make_world(load_scenario("trmm", {**settings, "link.batch": 2000})).segments()
    mag = segment.channels["mag"]
    residuals = mag.values - attitudes(hil.run(scenario).estimates).inv().apply(mag.references)
    scored, found = residuals[201:], pooled.summary()["sensors"]["mag"]
    assert found["readings"] == len(scored)
    # On board the correction is taken off to first order.
    np.testing.assert_allclose(found["mean"], scored.mean(axis=0), atol=0.05)
    np.testing.assert_allclose(found["covariance"], np.cov(scored.T, bias=True), atol=1)
    assert found["ratio"] == pytest.approx(np.mean(scored**2) / 50**2, rel=1e-3)
    assert found["whiteness"] == pytest.approx(np.sum(scored * residuals[200:-1]) / np.sum(scored**2), abs=1e-3)


def test_the_weight_that_meets_the_constraint_is_a_good_one():
    tuned = tune(load_scenario("trmm", SHORT, estimator="predictive-rate"), make_world)
    assert tuned["ratio"] == pytest.approx(1, abs=1e-3)
    assert 1e7 < tuned["weight"] < 1e9
    assert tuned["error"] < 1.5 * min(trial["error"] for trial in tuned["trials"])


def test_it_says_when_there_is_none():
    settings = ["duration=300", "score.start=0", "truth.sensors.mag.noise=200"]
    arguments = [word for setting in settings for word in ("--set", setting)]
    done = flightsw("tune", "trmm", "--estimator", "predictive-rate", *arguments, status=1)
    assert "no weight meets the covariance constraint: the residuals are always larger" in done.stderr


@pytest.mark.parametrize(
    ("estimator", "message"), [("mekf", "--estimator: predictive, predictive-rate"), ("predictive", "score.start")]
)
def test_what_cannot_be_tuned_is_named(estimator, message):
    with pytest.raises(InputError, match=message):
        tune(load_scenario("trmm", {"duration": 100}, estimator=estimator), make_world)
