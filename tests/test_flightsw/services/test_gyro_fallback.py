import dataclasses

import numpy as np
import pytest
from flights import attitude_sigma, error_deg, events, simulate

import hil
from ground.logs.writer import LogWriter
from ground.scenario import load_scenario
from hil.flying.runner import make_world

SHORT = {"duration": 1500, "score.start": 1200}


def fault(kind, start, **more):
    return {"faults": [{"kind": kind, "sensor": "gyro", "start": start, **more}]}


@pytest.mark.parametrize(("kind", "reason"), [("zero", "stuck"), ("stuck", "stuck"), ("dropout", "silent")])
@pytest.mark.parametrize("estimator", ["mekf", "predictive"])
def test_a_dead_gyro_is_reported_and_replaced(kind, reason, estimator):
    result = simulate("trmm", fault(kind, 8250), estimator=estimator)
    ((when, why),) = events(result, "gyro_failed")
    assert why == reason
    assert 8250 < when <= 8265
    assert events(result, "mode_changed")[1:] == [(when, reason)]
    assert error_deg(result) < 0.5
    if estimator == "mekf":  # The predictive filter has no sigma columns for its fallback to fill.
        after = result.estimates["t"] > when
        assert (result.errors["attitude"] / attitude_sigma(result.estimates))[after].max() < 4


def test_unnoticed_it_ruins_the_estimate():
    assert error_deg(simulate("trmm", {**fault("zero", 8250), "tasks.mode": False}, estimator="predictive")) > 5


def test_a_gyro_that_is_dead_from_the_start_is_contradicted():
    result = simulate("trmm", SHORT | fault("zero", 0))
    assert events(result, "gyro_failed")[0][0] < 60
    assert error_deg(result) < 0.5


@pytest.mark.parametrize(("kind", "reason"), [("zero", "stuck"), ("dropout", "silent")])
def test_a_gyro_that_recovers_is_used_again(kind, reason):
    result = simulate("trmm", SHORT | fault(kind, 200, stop=400))
    assert events(result, "mode_changed")[1:] == [(210, reason), (459, "recovered")]
    assert error_deg(result) < 0.02


def test_a_gap_in_every_sensor_is_not_the_gyros_fault():
    gaps = [{"kind": "dropout", "sensor": name, "start": 200, "stop": 400} for name in ("gyro", "mag", "sun")]
    assert not events(simulate("trmm", {**SHORT, "faults": gaps}), "gyro_failed")


@pytest.mark.parametrize("declared_noise", [3e-7, 1e-4])
def test_a_quiet_quantised_gyro_is_not_dead(declared_noise, tmp_path):
    still = {"truth.pointing": "inertial", "truth.sway": [0, 0, 0], "truth.sensors.gyro.noise": 8e-7}
    scenario = load_scenario("trmm", {**SHORT, **still, "sensors.gyro.noise": declared_noise})
    (segment,) = make_world(scenario).segments()
    gyro = segment.channels["gyro"]
    # Lively at first, as in a slew, and then the same count for minutes on end.
    counts = np.where(gyro.time_ns[:, None] < 300e9, np.rint(gyro.values / 2e-6), 0)
    log, quantised = tmp_path / "log.csv", dataclasses.replace(gyro, values=2e-6 * counts)
    log.write_bytes(LogWriter(scenario.sensors).text({**segment.channels, "gyro": quantised}))
    assert not events(hil.estimate(scenario, [log]), "gyro_failed")


@pytest.mark.slow
def test_thirty_seeds():
    for seed in range(30):
        result = simulate("trmm", fault("zero", 8250), seed=seed)
        assert events(result, "gyro_failed")[0][0] <= 8310
        assert error_deg(result) < 0.5
