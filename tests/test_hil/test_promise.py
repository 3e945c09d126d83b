"""The verdict's promise, on faults from our own generators. docs/faults.md quotes the slow tests' figures."""

from collections import Counter

import pytest
from fault_campaign import LOGS, SCENARIOS, campaign
from fault_cases import CASES, Trial, estimate, shortfalls, write_case

import hil
from ground.scenario import load_scenario
from hil.flying.runner import RunFailed

UNCALIBRATED = {"sensors.gyro.scale_sigma": 0, "sensors.mag.bias_sigma": 0, "sensors.mag.matrix_sigma": 0}
# Of the 420, these are accurate and keep the promise, but are left with a finding where none is expected.
TOO_CAUTIOUS = {("gyro-axis-dead", 1), ("gyro-scale", 13), ("gyroless-tumble", 11)}


def verdict(name, settings, seed=0):
    return hil.run(load_scenario(name, settings, seed=seed)).summary["verdict"]


def tries(found):
    return {key: value for finding in found["findings"] for key, value in finding.get("try", {}).items()}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
@pytest.mark.parametrize("name", CASES)
def test_each_case_gives_what_is_expected(name, seed, tmp_path):
    found = shortfalls(tmp_path, write_case(name, seed, tmp_path))
    if (name, seed) in TOO_CAUTIOUS:
        assert len(found) == 2 and found[0].startswith(("the level is caution", "the last quarter is in doubt"))
    else:
        assert found == []


@pytest.mark.parametrize("name", ["trmm", "alignment", "spinner", "tracker-log"])
def test_a_few_random_faults(name):
    counts = campaign(name, range(6))
    assert counts["detectable, kept"] == counts["detectable"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("names", [SCENARIOS, LOGS], ids=["simulated", "logged"])
def test_the_campaign(names):
    counts = sum((campaign(name, range(1000, 1200)) for name in names), Counter())
    assert counts["detectable, kept"] >= 0.99 * counts["detectable"] > counts["kept with no verdict"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spinner", "trmm", "sampex", "lst", "alignment", "cubesat"])
def test_clean_runs_seldom_get_a_finding(name):
    assert sum(verdict(name, {}, seed)["level"] != "good" for seed in range(100)) <= 2


@pytest.mark.parametrize(("name", "seed"), [("trmm", 79), ("tracker-log", 37)], ids=["slow to fade", "slow to grow"])
def test_a_span_reaches_beyond_what_the_innovations_show(name, seed):
    counts = campaign(name, [seed])
    assert (counts["detectable, kept"], counts["kept with no verdict"]) == (1, 0)


@pytest.mark.parametrize("estimator", ["predictive", "predictive-rate"])
def test_an_estimator_with_no_covariance_may_settle_but_not_follow_a_fault(estimator):
    settings = {"flight.estimator": estimator, "duration": 600}
    assert verdict("trmm", settings)["level"] == "good"
    fault = {"kind": "bias", "sensor": "mag", "start": 2000, "stop": 2500, "size": [150, -150, 100]}
    findings = verdict("trmm", settings | {"duration": 3000, "faults": [fault]})["findings"]
    assert any(finding["start"] <= 2000 and finding["end"] >= 2500 for finding in findings)


def test_a_filter_that_starts_far_off_is_not_faulted_for_its_curvature():
    assert verdict("sampex", {"duration": 3000})["level"] == "good"


def test_errors_that_only_the_truth_shows_are_a_finding():
    fault = {"kind": "bias", "sensor": "angle", "start": 0, "size": 1e-5}
    found = verdict("lst", {"duration": 200, "score.start": 0, "faults": [fault]})
    assert (found["level"], "nees" in [finding["code"] for finding in found["findings"]]) == ("bad", True)


@pytest.mark.parametrize(("name", "key"), [("gyro-scale", "sensors.gyro.matrix"), ("mag-bias", "sensors.mag.bias")])
def test_a_calibration_that_the_sensors_show_is_proposed(name, key, tmp_path):
    write_case(name, 0, tmp_path)
    assert list(tries(Trial.of(tmp_path, {}, estimate).verdict)) == [key]


@pytest.mark.slow
def test_one_that_they_do_not_is_left_to_the_filter():
    settings = UNCALIBRATED | {"tasks.control": False, "duration": 3000}
    proposed = tries(verdict("cubesat", settings))
    assert set(proposed) == set(UNCALIBRATED)
    assert verdict("cubesat", settings | proposed)["level"] == "good"


@pytest.mark.slow
def test_one_vector_that_cannot_start_a_calibrating_filter_is_told_what_to_clear():
    settings = {"tasks.control": False, "duration": 300}
    with pytest.raises(RunFailed) as failed:
        verdict("cubesat", settings | {"faults": [{"kind": "dropout", "sensor": "css"}]})
    proposed = tries(failed.value.summary["verdict"])
    assert proposed == UNCALIBRATED | {"sensors.css": False, "truth.sensors.css": False}
    assert hil.run(load_scenario("cubesat", settings | proposed)).summary["estimates"] > 1000


@pytest.mark.parametrize("seed", [11, 18])
def test_a_step_in_the_bias_is_not_taken_for_a_delay(seed, tmp_path):
    write_case("gyro-bias-step", seed, tmp_path)
    assert tries(Trial.of(tmp_path, {}).verdict) == {}
