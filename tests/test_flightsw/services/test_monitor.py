"""Recovery on board, on logs from a simulation that shares no code with the project's."""

import numpy as np
import pytest
from fault_cases import CASES, Flight, Trial
from flights import events, simulate
from helpers import ARCSEC, DEGREE, EXAMPLES, rms
from scipy.spatial.transform import Rotation

import hil
from ground.scenario import load_scenario


class Flown:
    def __init__(self, flight, folder, settings=None, **choices):
        flight.write(folder)
        result = hil.estimate(load_scenario(folder / "scenario.toml", settings, **choices), [folder / "log.csv"])
        blank = {f"sigma_attitude_{axis}": np.full(len(result.estimates["t"]), np.inf) for axis in "xyz"}
        trial = Trial.of(folder, {}, lambda *_: (blank | dict(result.estimates), result.summary))
        self.result, self.t, self.errors = result, trial.t, np.linalg.norm(trial.errors, axis=1)
        self.wrong = int((np.abs(trial.errors) > 5 * trial.sigmas).any(axis=1).sum())
        self.late_deg = rms(self.errors[self.t > 0.75 * self.t[-1]]) / DEGREE
        names, listed = list(flight.scenario["sensors"]), result.summary["events"]
        self.blamed, self.recovered, self.silent = (
            {(names[int(e["value"])], e["reason"]) for e in listed if e["event"] == f"sensor_{kind}"}
            for kind in ("failed", "recovered", "silent")
        )


def flight_of(suite, seed=0):
    return Flight(suite, np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
@pytest.mark.parametrize(
    ("case", "blamed"),
    [
        ("clean-tracker", set()),
        ("clean-mems", set()),
        ("all-silent", set()),
        ("gyro-gap", set()),
        ("stuck-tracker", {"st"}),
        ("gyro-spike", {"gyro"}),
        ("gyro-bias-step", {"gyro"}),
        ("gyro-axis-dead", {"gyro"}),
        ("gyro-clipped", {"gyro"}),
        ("magnet", {"mag"}),
    ],
)
def test_it_names_the_culprit_and_is_wrong_only_until_it_has(case, blamed, seed, tmp_path):
    suite, _, spoil, expected = CASES[case]
    spoil(flight := flight_of(suite, seed))
    flown = Flown(flight, tmp_path)
    assert {name for name, _ in flown.blamed} == blamed == {name for name, _ in flown.recovered}
    # Eight refusals make a misfit, and it may take two restarts to find the bias.
    assert flown.wrong <= 20
    assert flown.late_deg < expected["limit_deg"]


def test_silence_is_an_event_but_an_eclipse_is_not(tmp_path):
    flight = flight_of("mems")
    flight.readings["mag"][200:230] = flight.readings["gyro"][300:320] = np.nan
    assert {name for name, _ in Flown(flight, tmp_path).silent} == {"mag", "gyro"}


@pytest.mark.parametrize("size", [200 * ARCSEC, 20 * DEGREE])
def test_a_false_lock_is_not_followed(size, tmp_path):
    flight = flight_of("tracker")
    locked = Rotation.from_quat(flight.readings["st"][200:300]) * Rotation.from_rotvec([0, size, 0])
    flight.readings["st"][200:300] = locked.as_quat()
    flown = Flown(flight, tmp_path)
    assert (flown.blamed, flown.recovered, flown.wrong) == ({("st", "jumped")}, {("st", "none")}, 0)
    assert flown.result.summary["sensors"]["st"]["reasons"] == {"gated": 8, "set_aside": 100}


def test_a_sensor_that_never_comes_back_is_followed_in_the_end_and_stays_at_fault(tmp_path):
    flight = flight_of("tracker")
    flight.readings["st"][200:] = (
        Rotation.from_quat(flight.readings["st"][200:]) * Rotation.from_rotvec([0, 0.002, 0])
    ).as_quat()
    flown = Flown(flight, tmp_path, {"tasks.monitor.patience": 100})
    assert flown.errors[flown.t < 300].max() < 100 * ARCSEC
    assert flown.late_deg == pytest.approx(0.002 / DEGREE, rel=0.05)
    assert ("st", "jumped") in flown.blamed and ("st", "none") not in flown.recovered


def test_a_tracker_that_drifts_off_is_contradicted_by_the_sun(tmp_path):
    flight = flight_of("tracker")
    across = flight.body[200:260].inv().apply([0, 0, 1]) * np.arange(60)[:, None] * DEGREE
    flight.readings["st"][200:260] = (
        Rotation.from_quat(flight.readings["st"][200:260]) * Rotation.from_rotvec(across)
    ).as_quat()
    flown = Flown(flight, tmp_path)
    assert (flown.blamed, flown.wrong) == ({("st", "contradicted")}, 0)


@pytest.mark.parametrize("step_deg", [0.002, 1.0])
def test_a_step_in_the_bias_is_learnt_whatever_its_size(step_deg, tmp_path):
    flight = flight_of("tracker")
    flight.readings["gyro"][200:, 1] += step_deg * DEGREE
    flown = Flown(flight, tmp_path)
    assert flown.late_deg < 0.005
    assert flown.result.estimates["bias_y"][-1] == pytest.approx(
        flight.gyro_error[:, 1].mean() + step_deg * DEGREE, abs=3e-6
    )


def test_a_dead_axis_is_found_in_the_gyros_own_axes(tmp_path):
    flight, mount = flight_of("mems"), Rotation.from_rotvec([0.5, -1.0, 0.7])
    flight.readings["gyro"] = mount.inv().apply(flight.readings["gyro"])
    flight.readings["gyro"][200:400, 2] = 0
    flown = Flown(flight, tmp_path, {"sensors.gyro.mount": mount.as_quat()})
    assert events(flown.result, "sensor_failed")[0] == (203, "stuck") and flown.wrong <= 5


def test_a_stated_range_shows_clipping_at_once(tmp_path):
    flight = flight_of("tracker")
    limit = np.nanmax(np.abs(flight.readings["gyro"])) * 0.9
    flight.readings["gyro"] = flight.readings["gyro"].clip(-limit, limit)
    first = flight.t[(np.abs(flight.readings["gyro"]) >= 0.999 * limit).any(axis=1)][0]
    assert events(Flown(flight, tmp_path, {"sensors.gyro.range": limit}).result, "sensor_failed")[0] == (first, "stuck")


def test_a_sensor_that_is_logged_faster_than_it_reads_is_not_stuck(tmp_path):
    flight = flight_of("tracker")
    flight.readings["sun"] = flight.readings["sun"][np.arange(len(flight.t)) // 5 * 5]
    assert not Flown(flight, tmp_path, {"sensors.sun.noise_deg": 2}).blamed


def test_a_plug_in_is_kept_from_a_stuck_sensor_without_asking():
    stuck = {
        "duration": 1200,
        "score.start": 0,
        "faults": [{"kind": "stuck", "sensor": "mag", "start": 600, "stop": 900}],
    }
    watched, alone = (
        simulate("trmm", stuck | {"tasks.monitor.schedule.enabled": enabled}, plugins=[EXAMPLES / "complementary.py"])
        for enabled in (True, False)
    )
    assert events(watched, "sensor_failed") == [(603, "stuck")]
    assert watched.errors["attitude"][900] < 0.2 * alone.errors["attitude"][900]


def test_a_monitor_that_is_disabled_sets_nothing_aside():
    stuck = {"duration": 300, "faults": [{"kind": "stuck", "sensor": "mag", "start": 100}]}
    stopped = simulate("trmm", stuck | {"commands": [{"at": 150, "command": "disable", "task": "monitor"}]})
    assert 45 <= stopped.summary["sensors"]["mag"]["reasons"]["set_aside"] <= 48


def test_with_no_gyro_the_sigma_grows_through_a_gap():
    estimates = simulate(
        "sampex", {"duration": 7000, "faults": [{"kind": "dropout", "sensor": "mag", "start": 6000}]}
    ).estimates
    variance = sum(estimates[f"sigma_attitude_{axis}"] ** 2 for axis in "xyz")[estimates["t"] > 6010]
    assert (np.diff(variance) > 0).all()
