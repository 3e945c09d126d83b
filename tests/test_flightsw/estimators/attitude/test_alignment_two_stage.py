import numpy as np
import pytest
from alignment_cases import OUTLIERS, STAGGERED, mount_errors, nees, shared_mounts, simulate, spoiled, trackers
from helpers import ARCSEC, rms
from scipy.spatial.transform import Rotation

import ground
import hil
from ground.logs.writer import LogWriter
from ground.scenario import vary
from hil.flying.runner import Route, fly, make_world

NAMES = ("st1", "st2", "sun")
RELATIVE = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(3))


def final(table, prefix=""):
    return np.array([[table[f"{prefix}{name}_misalignment_{axis}"][-1] for axis in "xyz"] for name in NAMES])


def final_mounts(scenario, result):
    before = Rotation.from_quat([scenario.sensors[name].mount for name in NAMES])
    return dict(zip(NAMES, (Rotation.from_rotvec(final(result.estimates)) * before).as_quat(), strict=True))


def estimate(case, folder):
    (folder / "log.csv").write_bytes(LogWriter(case.scenario.sensors).text(case.channels))
    result = hil.estimate(case.scenario, [folder / "log.csv"])
    errors = mount_errors(final_mounts(case.scenario, result), case.true_mounts)
    return result, np.abs(errors / final(result.estimates, "sigma_")).max(axis=1)


def restarts(result):
    return result.summary["event_counts"].get("restarted", 0)


@pytest.mark.parametrize("settings", [{}, STAGGERED], ids=["nominal", "staggered"])
def test_it_ends_where_the_iterated_ground_filter_does(settings):
    case = simulate(settings)
    result, summary = hil.run(case.scenario), case.summary("kalman")
    sigmas = np.array(list(summary["sigmas"].values()))
    # On board, acquisition keeps the first readings, and the early ones are linearised about worse guesses.
    assert np.abs(mount_errors(final_mounts(case.scenario, result), summary["mounts"]) / sigmas).max() < 0.5
    assert final(result.estimates, "sigma_") == pytest.approx(sigmas, rel=0.02)
    assert result.summary["nees"]["states"] == 15 and result.summary["nees"]["mean"] < 30
    assert restarts(result) == 0


def test_an_independent_simulations_mounts_are_found_within_three_sigma(data):
    scenario = ground.load_scenario("alignment")
    result = hil.estimate(scenario, [data / "alignment" / "log.csv"])
    errors = mount_errors(final_mounts(scenario, result), shared_mounts(data, "true"))
    print(np.abs(errors / final(result.estimates, "sigma_")).max())
    assert np.abs(errors / final(result.estimates, "sigma_")).max() < 3


@pytest.mark.parametrize("size", [600 * ARCSEC, 1.0])
@pytest.mark.parametrize("frame", [0, 1, 2])
@pytest.mark.parametrize("name", ["st1", "sun"])
def test_it_does_not_lock_on_to_an_early_outlier(name, frame, size, tmp_path):
    case = simulate({"duration": 900})
    case.channels[name] = spoiled(case.channels[name], frame, [0.6 * size, 0.8 * size, 0])
    result, sigmas_off = estimate(case, tmp_path)
    assert sigmas_off.max() < 3.5 and restarts(result) <= 1
    assert sum(result.summary["sensors"][name]["rejected"] for name in NAMES) < 10


def test_a_mount_far_outside_the_prior_widens_it(tmp_path):
    result, sigmas_off = estimate(simulate({"truth.misalignments.st2_deg": [0.6, 0, 0.8]}), tmp_path)
    assert sigmas_off.max() < 3.5 and restarts(result) <= 3
    assert result.summary["sensors"]["st2"]["used"] > 340


@pytest.mark.parametrize("since", [1, 100])
def test_a_broken_sensor_is_gated_and_the_rest_go_on(since, tmp_path):
    case = simulate()
    noise = np.random.default_rng(0).normal(0, 0.2, (360 - since, 3))
    case.channels["sun"] = spoiled(case.channels["sun"], slice(since, None), noise)
    result, sigmas_off = estimate(case, tmp_path)
    assert sigmas_off[:2].max() < 3.5 and restarts(result) <= (4 if since == 1 else 0)
    assert result.summary["sensors"]["st1"]["used"] > 330


def test_the_mounts_outlive_a_gap_and_an_outlier_after_it(tmp_path):
    case = simulate()
    case.channels["st1"] = spoiled(case.channels["st1"], 281, [600 * ARCSEC, 0, 0])
    case.channels = {name: c[(c.time_ns < 2000e9) | (c.time_ns > 2800e9)] for name, c in case.channels.items()}
    result, sigmas_off = estimate(case, tmp_path)
    assert restarts(result) >= 1 and sigmas_off.max() < 3.5
    assert result.estimates["sigma_st1_misalignment_y"][result.estimates["t"] > 1900].max() < 2 * ARCSEC
    assert result.summary["sensors"]["st1"]["rejected"] < 25


def test_the_mekf_runs_through_without_knowing_the_misalignments():
    result = hil.run(ground.load_scenario("alignment", estimator="mekf"))
    assert restarts(result) == 0
    assert 10 * ARCSEC < result.summary["errors"]["attitude"]["rms"] < 200 * ARCSEC


def test_it_needs_a_gyro():
    with pytest.raises(ground.InputError, match="exactly one Gyro"):
        ground.load_scenario("alignment", {"sensors.gyro": False})


@pytest.mark.slow
def test_ten_sensors_of_both_kinds_fit_the_budget():
    quaternions = {
        "sensors.star-camera": {"kind": "attitude", "noise_arcsec": [1, 1, 8], "mount": [0.5, -0.5, 0.5, 0.5]}
    }
    more = trackers(*((60 * i, 30) for i in range(6))) | quaternions | {"flight.downlink_bytes": 7000}
    summary = hil.run(ground.load_scenario("alignment", more)).summary
    print(summary["memory"], summary["nees"])
    assert summary["memory"]["used_words"] <= 16_384
    assert summary["nees"]["states"] == 36 and summary["nees"]["mean"] < 60


class LastCovariance:
    def add(self, batch):
        if len(rows := batch.packets["two_stage_telemetry"]):
            lower = np.zeros((15, 15))
            lower[np.tril_indices(15)] = rows["covariance"][-1]
            self.covariance, self.errors = (lower + np.tril(lower, -1).T)[6:, 6:], final(batch.errors).ravel()


@pytest.mark.slow
def test_a_hundred_seeds():
    def figures(name, settings):
        scenario, runs = ground.load_scenario("alignment", settings), [LastCovariance() for _ in range(100)]
        for seed, run in enumerate(runs):
            fly(vary(scenario, seed=seed), make_world, Route("direct"), [run])
        error = rms([RELATIVE @ run.errors for run in runs]) / ARCSEC
        consistency = np.mean([nees(RELATIVE @ run.errors, RELATIVE @ run.covariance @ RELATIVE.T) for run in runs])
        absolute = rms([run.errors for run in runs]) / ARCSEC
        print(f"on board, {name}: {error:.2f} arcsec, NEES {consistency:.2f}, absolute {absolute:.1f}")
        assert 2.6 < error < 4.3 and 4.6 < consistency < 7.4
        return error

    clean = figures("nominal", {})
    figures("staggered", STAGGERED)
    assert figures("outliers", OUTLIERS) < 1.5 * clean
    assert figures("gyro bias", {"truth.gyro_bias_deg_per_h": 1}) < 1.05 * clean
