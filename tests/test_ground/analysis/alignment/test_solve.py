import numpy as np
import pytest
from alignment_cases import (
    EXTENDED,
    METHODS,
    NO_SLEWS,
    OUTLIERS,
    STAGGERED,
    Case,
    mount_errors,
    nees,
    relative_errors,
    relative_nees,
    shared_mounts,
    simulate,
    spoiled,
)
from helpers import ARCSEC, DEGREE, EXAMPLES, rms
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import ground
from ground.data.readings import Channel
from ground.logs.reader import read_logs
from hil.flying.runner import make_world

# The 99.9% points of chi-square.
CHI_SQUARE_6 = 22.5
CHI_SQUARE_9 = 27.9
DISTINCT_METHODS = ("batch", "two-stage")


def logged(source, paths, settings=None):
    scenario = ground.load_scenario(source, settings)
    return Case(scenario, None, read_logs(paths, scenario).channels)


@pytest.mark.parametrize("method", METHODS)
def test_an_independent_simulations_mounts_are_found_within_three_sigma(data, method):
    summary, truth = logged("alignment", [data / "alignment" / "log.csv"]).summary(method), shared_mounts(data, "true")
    absolute = mount_errors(summary["mounts"], truth) / list(summary["sigmas"].values())
    relative = relative_errors(summary["mounts"], truth) / np.ravel(list(summary["relative"]["sigmas"].values()))
    print(method, np.abs(absolute).max(), np.abs(relative).max())
    assert np.abs(absolute).max() < 3 and np.abs(relative).max() < 3
    assert summary["notes"] == []


@pytest.mark.parametrize("angle", [60 * ARCSEC, DEGREE, 120 * DEGREE])
@pytest.mark.parametrize(("method", "gyro"), [*((method, ["gyro"]) for method in METHODS), ("batch", [])])
def test_a_spoiled_mount_on_sentinel_2a_is_brought_back(data, method, gyro, angle):
    source = EXAMPLES / "sentinel2a.toml"
    truth = {name: ground.load_scenario(source).sensors[name].mount for name in ("st1", "st2")}
    wrong = Rotation.from_rotvec(angle * np.array([0.48, -0.6, 0.64])) * Rotation.from_quat(truth["st2"])
    paths = [data / "sentinel2a" / f"{name}.csv" for name in (*truth, *gyro)]
    summary = logged(source, paths, {"sensors.st2.mount": wrong.as_quat()}).summary(method)
    print(method, np.linalg.norm(relative_errors(summary["mounts"], truth)) / ARCSEC)
    assert np.linalg.norm(relative_errors(summary["mounts"], truth)) < 3 * ARCSEC
    assert np.linalg.norm(mount_errors(summary["mounts"], truth), axis=1).max() < 60 * ARCSEC
    assert summary["undetermined"][0]["what"] == "the rotation that all the mounts share"
    assert any("which of them moved" in note for note in summary["notes"]) == (angle >= DEGREE)


@pytest.mark.parametrize("method", DISTINCT_METHODS)
@pytest.mark.parametrize("settings", [OUTLIERS, {**OUTLIERS, "truth.outlier_rate": 0.1, "truth.outlier_size": 2}])
def test_outliers_are_all_rejected_even_in_the_first_frame(method, settings):
    clean, case = simulate(), simulate(settings)
    alignment = case.align(method)
    wild = np.concatenate([(case.channels[n].values != clean.channels[n].values).any(axis=1) for n in case.true_mounts])
    used = np.concatenate([alignment.used[alignment.sightings.of(name)] for name in case.true_mounts])
    assert wild[0] and not used[wild].any()
    assert (~used).sum() <= (3 if method == "batch" else 1) * wild.sum() + 3
    assert relative_nees(case.summary(method), case.true_mounts) < CHI_SQUARE_6


def test_a_run_of_misidentified_stars_at_the_start_is_rejected():
    case = simulate()
    case.channels["st1"] = spoiled(case.channels["st1"], slice(30), [600 * ARCSEC, 0, 0])
    summary = case.summary("two-stage")
    assert summary["sensors"]["st1"]["rejected"] == 30
    assert relative_nees(summary, case.true_mounts) < CHI_SQUARE_6


@pytest.mark.parametrize("prior", [1, 0.01])
def test_a_gyro_bias_does_no_harm_even_if_it_is_not_expected(prior):
    cases = [simulate({"truth.gyro_bias_deg_per_h": b, "sensors.gyro.bias_sigma_deg_per_h": prior}) for b in (0, 1)]
    unbiased, biased = (relative_errors(case.summary("two-stage")["mounts"], case.true_mounts) for case in cases)
    assert biased == pytest.approx(unbiased, abs=0.1 * ARCSEC)


@pytest.mark.parametrize("method", DISTINCT_METHODS)
@pytest.mark.parametrize("name", ["st1", "st2"])
def test_a_mount_far_outside_the_prior_is_singled_out(method, name):
    case = simulate({f"truth.misalignments.{name}_deg": [12, 0, 16]})
    summary = case.summary(method)
    assert nees(mount_errors(summary["mounts"], case.true_mounts), summary["covariance"]) < CHI_SQUARE_9
    assert np.max(list(summary["sigmas"].values())) < 50 * ARCSEC
    assert [note.split(",")[0] for note in summary["notes"]] == [f"the data refute the prior on the mount of {name}"]


def test_the_launch_shock_maximises_the_likelihood_of_the_prior_free_estimate():
    found = simulate().summary("batch")["launch_shock"]
    free = simulate({"align.shock": 1.0}).summary("batch")["relative"]
    differences = np.kron([[2, 1], [1, 2]], np.eye(3))

    def cost(shock):
        covariance = np.array(free["covariance"]) / ARCSEC**2 + (10**2 + shock**2) * differences
        return -2 * multivariate_normal.logpdf(np.ravel(list(free["misalignments"].values())) / ARCSEC, cov=covariance)

    best = minimize_scalar(cost, bounds=(0, 500))
    assert found["estimate"] / ARCSEC == pytest.approx(best.x, rel=2e-3)
    assert [cost(found[end] / ARCSEC) - best.fun for end in ("low", "high")] == pytest.approx([3.84, 3.84], abs=0.2)


def test_gyro_and_magnetometer_are_calibrated():
    mount = Rotation.from_rotvec([0.3, -1.1, 0.7])
    case = simulate({**EXTENDED, "align.calibrate_gyro": True, "sensors.gyro.mount": mount.as_quat()})
    summary, mag = case.summary("two-stage"), case.world.sensors["mag"]
    gyro_scale = case.world.sensors["gyro"].scale
    for name, what, truth in (("gyro", "scale", gyro_scale), ("mag", "scale", mag.scale), ("mag", "bias", mag.bias)):
        found, sigma = (np.array(summary["calibration"][name][key]) for key in (what, f"{what}_sigma"))
        assert (np.abs(found - truth) < 3.5 * sigma).all()
        assert np.median(np.diag(sigma) if name == "gyro" else sigma) < 0.1 * rms(truth)
    # Off its diagonal, the gyro's matrix holds a turn of the gyro. No data tell that from a turn of all the other
    # mounts together, so those six elements can only be as sure as the mounts' priors make that rotation.
    (shared,) = summary["undetermined"]
    off_diagonal = np.array(summary["calibration"]["gyro"]["scale_sigma"])[~np.eye(3, dtype=bool)]
    assert off_diagonal == pytest.approx(shared["sigma"], rel=0.05)
    assert relative_nees(summary, case.true_mounts) < CHI_SQUARE_9


def test_a_misaligned_gyro_gets_a_corrected_mount():
    case = simulate({"align.calibrate_gyro": True, "align.trusted": ["st1"], "truth.misalignments.st1": [0, 0, 0]})
    true_mount = Rotation.from_rotvec(ARCSEC * np.array([50, -80, 30]))
    gyro = case.channels["gyro"]
    case.channels["gyro"] = Channel(gyro.time_ns, true_mount.inv().apply(gyro.values))
    summary = case.summary("two-stage")
    assert np.abs(mount_errors(summary["mounts"], {"gyro": true_mount.as_quat()})).max() < 15 * ARCSEC
    assert summary["mounts"]["st1"] == pytest.approx(case.scenario.sensors["st1"].mount, abs=1e-11)


def test_gyro_errors_that_are_not_modelled_are_pointed_out():
    (note,) = simulate({"truth.gyro_scale": 3e-4}).summary("two-stage")["notes"]
    assert "sigmas are too small" in note and "align.calibrate_gyro" in note


def test_without_slews_it_says_what_is_undetermined():
    summary = simulate({**NO_SLEWS, "align.calibrate_gyro": True}).summary("two-stage")
    found = {entry["what"]: entry for entry in summary["undetermined"]}
    assert list(found) == ["the rotation that all the mounts share", "sun relative to st1", "the scale of gyro"]
    assert found["the rotation that all the mounts share"]["sigma"] == pytest.approx(60.8 * ARCSEC / 3**0.5, rel=0.01)
    assert np.ravel(found["sun relative to st1"]["axes"]) == pytest.approx([0, 0, 1], abs=0.01)


def test_a_sensor_that_cannot_be_fitted_is_named():
    case = simulate({"duration": 300})
    case.channels["st2"].values[:] = np.random.default_rng(0).normal(size=(30, 3))
    with pytest.raises(ground.RunError, match="st2 fits worst"):
        case.align("two-stage")


def test_references_come_from_the_onboard_models_if_the_log_has_none():
    scenario = ground.load_scenario("trmm", {"duration": 3000, "link.batch": 10_000})
    (segment,) = make_world(scenario).segments()
    channels = {name: Channel(channel.time_ns, channel.values) for name, channel in segment.channels.items()}
    wrong = Rotation.from_rotvec([0, DEGREE, 0]).as_quat()
    spoilt = ground.load_scenario("trmm", {"sensors.mag.mount": wrong, "align.trusted": ["sun"]})
    summary = Case(spoilt, None, channels).summary()
    assert Rotation.from_quat(summary["mounts"]["mag"]).magnitude() < 0.05 * DEGREE


def test_one_tracker_is_aligned_to_the_gyro():
    case = simulate({"sensors.st2": False, "sensors.sun": False})
    summary = case.summary()
    assert (np.abs(mount_errors(summary["mounts"], case.true_mounts)) < 3.5 * np.array(summary["sigmas"]["st1"])).all()
    assert max(summary["sigmas"]["st1"]) < 10 * ARCSEC and summary["launch_shock"] is None


@pytest.mark.parametrize("method", DISTINCT_METHODS)
def test_gaps_bad_values_and_a_silent_sensor_are_survived_and_counted(method):
    case = simulate({**STAGGERED, "sensors.idle": {"kind": "attitude", "noise": 1e-5}})
    gyro = case.channels["gyro"]
    case.channels["gyro"] = gyro[((gyro.time_ns < 1000e9) | (gyro.time_ns > 1500e9)) & (gyro.time_ns != 2005e9)]
    case.channels["st1"].values[[5, 6, 7]] = [[0, 0, 0], [np.nan, 0, 1], [1e300, 0, 0]]
    case.channels["gyro"].values[[105, 2500]] = [[0.01, 0, 0], [0, 1e20, 0]]
    del case.channels["idle"]
    summary = case.summary(method)
    truth = {name: case.true_mounts[name] for name in ("st1", "st2", "sun")}
    assert nees(mount_errors(summary["mounts"], truth), np.array(summary["covariance"])[:9, :9]) < CHI_SQUARE_9
    assert summary["sensors"]["st1"]["unusable"] == 3
    assert summary["notes"] == [
        "gyro was not used over 4 intervals with a lost or wild reading",
        "no reading of idle could be used, so nothing was learnt about it",
    ]


@pytest.mark.parametrize(
    ("settings", "without", "method", "message"),
    [
        ({}, ["gyro"], "kalman", "needs a gyro's readings"),
        ({}, ["st1", "st2", "sun"], None, "nothing to align"),
        ({}, ["st1", "st2"], "batch", "no two are"),
        ({"align.reference": "st3"}, [], None, "unknown sensor for align.reference"),
        ({"align.reference": "st2"}, ["st2"], None, "no usable reading of st2"),
        ({"align.magnetometers": ["sun"]}, [], None, "unknown sensor for align.magnetometers"),
        ({"align.calibrate_gyro": True}, [], "batch", "kalman or two-stage"),
    ],
)
def test_what_cannot_be_done_is_named(settings, without, method, message):
    case = simulate({**settings, "duration": 100})
    case.channels = {name: channel for name, channel in case.channels.items() if name not in without}
    with pytest.raises(ground.InputError, match=message):
        case.align(method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "least", "most"), [("batch", 5, 7.5), ("kalman", 2.6, 4.3), ("two-stage", 2.6, 4.3)]
)
def test_a_hundred_seeds(method, least, most):
    def figures(name, settings):
        cases = [simulate(settings, seed) for seed in range(100)]
        runs = [(case.summary(method), case.true_mounts) for case in cases]
        error = rms([relative_errors(summary["mounts"], truth) for summary, truth in runs]) / ARCSEC
        consistency = np.mean([relative_nees(*run) for run in runs])
        shock = rms([summary["launch_shock"]["estimate"] for summary, _ in runs]) / ARCSEC
        absolute = rms([mount_errors(summary["mounts"], truth) for summary, truth in runs]) / ARCSEC
        print(
            f"{method}, {name}: {error:.2f} arcsec, NEES {consistency:.2f}, shock {shock:.1f}, absolute {absolute:.1f}"
        )
        assert least < error < most and 4.6 < consistency < 7.4 and 53 < shock < 67
        return error

    clean = figures("nominal", {})
    figures("staggered", STAGGERED)
    assert figures("outliers", OUTLIERS) < 1.5 * clean
    assert figures("gyro bias", {"truth.gyro_bias_deg_per_h": 1}) < 1.05 * clean
