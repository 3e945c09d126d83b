"""The telescope, pointed by the flight computer."""

import numpy as np
import pytest
from helpers import ARCSEC, flightsw, flightsw_json, read_csv

from flightsw.core.bus import publish
from flightsw.devices import ANGLE
from flightsw.jit import entry
from flightsw.kernels.ring import ring_take, ring_waiting
from flightsw.kernels.status import OK
from flightsw.models.single_axis import POINTING_FIELDS, share_pointing
from flightsw.plugin import actuate, controller, estimator
from ground.data.errors import RunError
from ground.plugins import Plugins
from ground.scenario import load_scenario, scenario_from
from hil.api import estimate, run
from hil.flying.runner import RunFailed

MAS = ARCSEC / 1000


def pointing(settings, link="direct", **choices):
    return run(load_scenario("lst", settings, **choices), link=link).summary["pointing"]["rms"] / MAS


@pytest.mark.parametrize(
    ("delay", "link"), [(5, "direct"), *(pytest.param(delay, "udp", marks=pytest.mark.slow) for delay in (0, 1, 5))]
)
def test_cancelling_the_disturbance_points_a_hundred_times_better(delay, link):
    assert 0.8 < pointing({"truth.delay": delay}, link) < 2.0
    assert 135 < pointing({"truth.delay": delay, "tasks.control.cancel": False}, link) < 144


def test_a_socket_run_equals_a_direct_one_and_its_log(tmp_path):
    summary = flightsw_json("run", "lst", "--set", "duration=300", "--set", "score.start=0", "--out", tmp_path)
    scenario = load_scenario("lst", {"duration": 300, "score.start": 0})
    direct = run(scenario)
    assert summary["pointing"] == direct.summary["pointing"]
    logged = estimate(scenario, [tmp_path / "sensors.csv"])
    for name, column in read_csv(tmp_path / "estimates.csv").items():
        np.testing.assert_array_equal(column, direct.estimates[name])
        np.testing.assert_array_equal(column, logged.estimates[name])


def test_a_diverging_loop_says_so_and_keeps_its_results(tmp_path):
    done = flightsw("run", "lst", "--set", "truth.delay=7", "--out", tmp_path, status=1)
    assert "the loop diverged" in done.stderr
    assert np.abs(read_csv(tmp_path / "truth.csv")["angle"]).max() > np.radians(0.9)


def test_prediction_tames_a_delay_that_diverges():
    settings = {"truth.delay": 8, "duration": 2000}
    with pytest.raises(RunError, match="diverged"):
        pointing(settings)
    assert pointing(settings | {"tasks.control.lead": 8}) < 2.0


def test_a_controller_may_run_less_often_than_the_frame():
    settings = {"truth.delay": 8, "tasks.control.lead": 8, "tasks.control.schedule.period": 4, "duration": 2000}
    assert pointing(settings) < 2.0


def test_without_an_estimate_nothing_is_commanded():
    settings = {"estimators.two-stage.schedule.enabled": False, "truth.angle_sigma": 0, "truth.rate_sigma": 0}
    scenario = load_scenario("lst", settings | {"truth.disturbance_cosine": 0, "duration": 10, "score.start": 0})
    with pytest.raises(RunFailed, match="no estimate") as failed:
        run(scenario)
    assert failed.value.summary["pointing"]["final"] == pytest.approx(0.05 * ARCSEC * 10**2 / 2, rel=1e-3)


def test_disturbance_noise_survives_a_wrong_frequency():
    wrong = {"truth.disturbance_frequency": 2.02e-3, "duration": 3000}
    assert pointing(wrong | {"estimators.two-stage.gate": 1e9}) > 500
    assert pointing(wrong | {"estimators.kalman.disturbance_noise_arcsec": 1e-5}, estimator="kalman") < 7


def test_commands_switch_the_estimator_without_a_bump():
    commands = [{"at": 50, "command": "switch", "estimator": "kalman"}]
    commands += [{"at": 80, "command": "switch", "estimator": "two-stage"}]
    settings = {"duration": 100, "flight.standby": ["kalman"]}
    switched, plain = run(load_scenario("lst", settings | {"commands": commands})), run(load_scenario("lst", settings))
    assert switched.summary["event_counts"]["mode_changed"] == 2
    np.testing.assert_allclose(switched.truth["angle"], plain.truth["angle"], rtol=0, atol=1e-6 * MAS)


@pytest.mark.parametrize(("silent", "start"), [(["command"], 0), (["command", "angle"], 100)])
def test_the_loop_holds_through_a_minute_without_readings(silent, start):
    faults = [{"kind": "dropout", "sensor": sensor, "start": start, "stop": start + 60} for sensor in silent]
    result = run(load_scenario("lst", {"duration": 250, "truth.delay": 1, "faults": faults}))
    assert not result.summary["event_counts"]
    assert np.abs(result.truth["angle"][-300:]).max() < 15 * MAS


@entry
def own_estimator(bus, state, settings):
    """An alpha-beta filter, which knows nothing of commands or disturbances."""
    state.out.angle += 0.1 * state.out.rate
    for _ in range(ring_waiting(bus.readings)):
        reading = ring_take(bus.readings)
        if reading.kind == ANGLE:
            miss = reading.value[0] - state.out.angle
            state.out.angle += 0.7 * miss
            state.out.rate += 4.0 * miss
    share_pointing(bus, state.out.angle, state.out.rate, 0.0)
    publish(bus, state.out, bus.time_ns)
    return OK


@entry
def own_controller(bus, state, settings):
    """Holds the axis at one arcsecond."""
    actuate(bus, state, settings, ARCSEC - bus.pointing.angle - 2.0 * bus.pointing.rate - bus.pointing.disturbance)
    return OK


def test_a_users_tasks_can_take_either_place():
    plugins = Plugins(
        estimators={"mine": estimator(telemetry=POINTING_FIELDS, acquire=False)(own_estimator)},
        tasks={"offset": controller()(own_controller)},
    )
    base = load_scenario("lst", {"duration": 60, "truth.disturbance_cosine": 0}).origin

    def settles_at(**changes):
        return run(scenario_from(base | changes, plugins)).truth["angle"][-300:].mean() / ARCSEC

    assert settles_at(tasks={"control": {"type": "offset"}}) == pytest.approx(1, abs=0.02)
    assert settles_at(estimators={"mine": {}, **base["estimators"]}) == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_a_hundred_seeds_point_well_and_are_consistent():
    summaries = [run(load_scenario("lst", seed=seed)).summary for seed in range(100)]
    errors = np.array([summary["pointing"]["rms"] for summary in summaries]) / MAS
    nees = np.mean([summary["nees"]["final"] for summary in summaries])
    print(f"{errors.mean():.3f} mas ({errors.min():.3f} to {errors.max():.3f}); final NEES {nees:.2f}")
    assert errors.min() > 0.8 and errors.max() < 2.0
    # The mean of 100 chi-squares of three degrees has a sigma of 0.245.
    assert nees == pytest.approx(3, abs=0.75)
