from itertools import combinations

import numpy as np
import pytest
from alignment_cases import NO_SLEWS, STAGGERED, relative_errors, relative_nees, simulate, trackers
from helpers import ARCSEC
from scipy.spatial.transform import Rotation

import ground

COPLANAR = {
    **NO_SLEWS,
    **trackers((0, 35), (0, 90)),
    "sensors.st2": False,
    "sensors.sun": False,
    "truth.star_field_deg": 0.01,
}


def pairwise_cosines(case, mounts):
    """Shuster's form: the information and right side from each pair's cosine, whitened by SVD, about `mounts`."""
    names = list(mounts)
    body = [Rotation.from_quat(mounts[name]).apply(case.channels[name].values) for name in names]
    inertial = [case.channels[name].references for name in names]
    noise = np.repeat([case.scenario.sensors[name].noise for name in names], 3)
    pairs = list(combinations(range(len(names)), 2))
    information, right = 0.0, 0.0
    for k in range(len(body[0])):
        rows = np.zeros((len(pairs), len(names), 3))
        for row, (i, j) in zip(rows, pairs, strict=True):
            row[i] = np.cross(body[i][k], body[j][k])
            row[j] = -row[i]
        rows = rows.reshape(len(pairs), -1)
        cosines = np.array([inertial[i][k] @ inertial[j][k] - body[i][k] @ body[j][k] for i, j in pairs])
        axes, sizes, _ = np.linalg.svd(rows * noise, full_matrices=False)
        whiten = (axes / np.maximum(sizes, 1e-300)).T[: 2 * len(names) - 3]
        information = information + (whiten @ rows).T @ (whiten @ rows)
        right = right + (whiten @ rows).T @ whiten @ cosines
    return information, right


@pytest.mark.parametrize("more", [{}, trackers((200, -10), (300, 30))], ids=["three sensors", "five sensors"])
def test_it_equals_the_pairwise_cosines_with_their_correlations(more):
    case = simulate({**more, "align.gate": 100})
    summary = case.summary("batch")
    information, right = pairwise_cosines(case, summary["mounts"])
    prior = (np.hypot(60, 10) * ARCSEC) ** -2
    covariance = np.linalg.inv(information + prior * np.eye(len(right)))
    further = covariance @ (right - prior * np.ravel(list(summary["misalignments"].values())))
    # The two differ in the second order of the noise.
    assert np.abs(further).max() < 0.05 * ARCSEC
    ratios = np.linalg.eigvals(np.linalg.solve(covariance, summary["covariance"]))
    assert ratios == pytest.approx(1, abs=0.01)


def test_coplanar_sensors_stay_consistent_and_the_blind_axes_are_named():
    cases = [simulate({**COPLANAR, "duration": 600}, seed) for seed in range(12)]
    summaries = [case.summary("batch") for case in cases]
    # The mean of twelve chi-squares of six degrees: 6 +- 1.
    assert 3 < np.mean([relative_nees(s, case.true_mounts) for s, case in zip(summaries, cases, strict=True)]) < 9
    assert {"t0 relative to st1", "t1 relative to st1"} < {entry["what"] for entry in summaries[0]["undetermined"]}


def test_staggered_samples_are_carried_by_the_gyro_whatever_its_bias():
    cases = [simulate({**STAGGERED, "truth.gyro_bias_deg_per_h": bias}) for bias in (0, 10)]
    unbiased, biased = (relative_errors(case.summary("batch")["mounts"], case.true_mounts) for case in cases)
    assert np.abs(unbiased).max() < 30 * ARCSEC
    assert biased == pytest.approx(unbiased, abs=0.05 * ARCSEC)


def test_a_sensor_that_is_seldom_read_is_not_taken_for_outliers():
    case = simulate({"truth.shock": 0, "truth.misalignments.sun_arcsec": [200, 0, 0]})
    case.channels["sun"] = case.channels["sun"][::10]
    summary = case.summary("batch")
    assert summary["sensors"]["sun"]["used"] == 36
    assert relative_nees(summary, case.true_mounts) < 22.5


def test_without_a_gyro_only_simultaneous_readings_are_compared():
    together, apart = simulate(), simulate(STAGGERED)
    del together.channels["gyro"], apart.channels["gyro"]
    assert together.summary()["method"] == "batch"
    assert relative_nees(together.summary(), together.true_mounts) < 22.5
    with pytest.raises(ground.InputError, match="no two are: add a gyro's log"):
        apart.align()
