"""The batch estimator against SciPy's least squares, and on motions made here with SciPy's rotations."""

import numpy as np
import pytest
from helpers import DEGREE, angles_between, attitudes, flightsw_json, read_csv, rms
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ground import InputError, load_scenario
from ground.analysis.smoothing.smoother import smooth
from ground.analysis.smoothing.solved import MODEL_ERROR
from ground.data.readings import Channel
from ground.data.tables import join, stack, to_nanoseconds
from ground.logs.reader import read_logs
from ground.report.smoothing import describe
from hil.flying.runner import make_world

MOUNTS = dict(zip(("gyro", "mag", "sun", "tracker"), Rotation.random(4, rng=1), strict=True))
NOISE = {"gyro": 1e-4, "mag": np.array([200.0, 300, 500]), "sun": 0.01, "tracker": np.array([0.002, 0.002, 0.02])}
KINDS = {"gyro": "gyro", "mag": "vector", "sun": "vector", "tracker": "attitude"}
SUN = np.array([0.6, 0.0, 0.8])
BIAS = np.array([1e-3, -2e-3, 5e-4])


def scenario_with(names, **settings):
    tables = {name: {"kind": KINDS[name], "noise": NOISE[name], "mount": MOUNTS[name].as_quat()} for name in names}
    if "sun" in tables:
        tables["sun"] |= {"direction": True, "reference": 5 * SUN}
    return load_scenario("sampex", {"truth": False, "sensors.mag": False, "sensors": tables, "smooth": settings})


def motion(count, seed=0, rate=0.02):
    """Uneven times, the attitudes at them, and each sensor's readings. No sensor but the gyro has them all."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.2, 3.0, count)).round(6)
    dt = np.diff(t)[:, None]
    rates = rate * (np.array([1.0, -2.0, 1.5]) + 0.5 * np.sin(t[:-1, None] / [31, 47, 73]))
    truth = [Rotation.random(rng=rng)]
    for step in Rotation.from_rotvec(rates * dt):
        truth.append(truth[-1] * step)
    truth, time_ns = Rotation.concatenate(truth), to_nanoseconds(t)
    field = 3e4 * np.column_stack([np.cos(t / 20), np.sin(t / 20), np.sin(t / 33)])
    noise = {name: NOISE[name] * rng.normal(size=(count, 3)) for name in NOISE}
    sun = (truth * MOUNTS["sun"]).inv().apply(SUN) + noise["sun"]
    quaternions = (truth * MOUNTS["tracker"] * Rotation.from_rotvec(noise["tracker"])).as_quat()
    channels = {
        "gyro": Channel(time_ns[1:], MOUNTS["gyro"].inv().apply(rates + BIAS) + noise["gyro"][1:] / np.sqrt(dt)),
        "mag": Channel(time_ns, (truth * MOUNTS["mag"]).inv().apply(field) + noise["mag"], field)[::2],
        "sun": Channel(time_ns, 3 * sun)[1::2],
        "tracker": Channel(time_ns, quaternions * rng.choice([-1, 1], (count, 1)))[::3],
    }
    return time_ns, truth, channels


def error_of(estimates, time_ns, truth):
    return (attitudes(estimates).inv() * truth[np.searchsorted(time_ns, estimates["time_ns"])]).magnitude()


def direct_minimum(time_ns, truth, channels, order, weight, gyro):
    """The cost as the manual states it, over the first state and every model error, with no sweep."""
    dt = np.diff(time_ns)[:, None] / 1e9
    measured = MOUNTS["gyro"].apply(channels["gyro"].values) if gyro else 0.0

    def unpack(x):
        d = x[6:].reshape(-1, 3)
        rates = measured + (d if order == 1 else x[3:6] + np.cumsum(d * dt, axis=0) - d * dt)
        track = [truth[0] * Rotation.from_rotvec(x[:3])]
        for step in Rotation.from_rotvec(rates * dt):
            track.append(track[-1] * step)
        return Rotation.concatenate(track), d

    def residuals(x):
        track, d = unpack(x)
        seen = {name: track[np.searchsorted(time_ns, c.time_ns)] * MOUNTS[name] for name, c in channels.items()}
        sun = channels["sun"].values / np.linalg.norm(channels["sun"].values, axis=1)[:, None]
        tracker = (seen["tracker"].inv() * Rotation.from_quat(channels["tracker"].values)).as_quat(canonical=True)
        parts = (
            (channels["mag"].values - seen["mag"].inv().apply(channels["mag"].references)) / NOISE["mag"],
            (sun - seen["sun"].inv().apply(SUN)) / NOISE["sun"],
            2 * tracker[:, :3] / NOISE["tracker"],
            np.sqrt(weight * dt) * d,
            x[3:6] * (order == 1),
        )
        return np.concatenate([part.ravel() for part in parts])

    found = least_squares(residuals, np.zeros(6 + 3 * len(dt)), "3-point", method="lm", ftol=1e-14, xtol=1e-14)
    first_sigma = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))[:3]
    steps = 1e-6 * np.eye(len(found.x))
    last = unpack(found.x)[0][-1].inv()
    slopes = np.array([(last * unpack(found.x + step)[0][-1]).as_rotvec() / 1e-6 for step in steps])
    last_sigma = np.sqrt(np.diag(slopes.T @ np.linalg.solve(found.jac.T @ found.jac, slopes)))
    return found.cost, *unpack(found.x), first_sigma, last_sigma


@pytest.mark.parametrize("gyro", [False, True])
@pytest.mark.parametrize(("order", "weight"), [(1, 3e3), (2, 1e5)])
def test_matches_a_direct_minimisation(order, weight, gyro):
    time_ns, truth, channels = motion(9, rate=0.01)
    result = smooth(scenario_with(KINDS, order=order, weight=weight, use_gyro=gyro), channels)
    cost, track, model_error, first_sigma, last_sigma = direct_minimum(time_ns, truth, channels, order, weight, gyro)
    assert result.summary["arcs"][0]["cost"] == pytest.approx(cost, rel=1e-9)
    assert error_of(result.estimates, time_ns, track).max() < 1e-5 * DEGREE
    assert stack(result.estimates, MODEL_ERROR)[:-1] == pytest.approx(model_error, abs=1e-7)
    sigmas = stack(result.estimates, [f"sigma_attitude_{axis}" for axis in "xyz"])
    assert sigmas[-1] == pytest.approx(last_sigma, rel=1e-3)
    assert sigmas[0] == pytest.approx(first_sigma, rel=0.05)  # The direct one is about the truth's axes.


@pytest.mark.parametrize("names", [("mag", "sun"), ("tracker",), ("gyro", "mag"), tuple(KINDS)])
@pytest.mark.parametrize("order", [1, 2])
def test_follows_a_quick_tumble_from_a_cold_start(names, order):
    time_ns, truth, channels = motion(600)
    result = smooth(scenario_with(names, order=order, method="model-error"), channels)
    # Order 1 without a gyro pulls the rate towards zero, so it can do little better than the readings.
    assert rms(error_of(result.estimates, time_ns, truth)) < (0.04 if order == 1 else 0.015)
    assert result.summary["residual_ratio"] < 1.1
    assert result.summary["arcs"][0]["converged"]


def test_finds_the_gyro_bias_and_the_rate():
    time_ns, _, channels = motion(600)
    estimates = smooth(scenario_with(KINDS, weight=1e12), channels).estimates
    assert stack(estimates, ["bias_x", "bias_y", "bias_z"]).mean(axis=0) == pytest.approx(BIAS, abs=3e-5)
    rates = 0.02 * (np.array([1.0, -2.0, 1.5]) + 0.5 * np.sin(time_ns[:, None] / 1e9 / [31, 47, 73]))
    assert rms(stack(estimates, ["rate_x", "rate_y", "rate_z"]) - rates) < 3e-4


def test_readings_a_nanosecond_apart_do_no_harm():
    time_ns, truth, channels = motion(300)
    channels["tracker"] = Channel(channels["tracker"].time_ns + 1, channels["tracker"].values)
    result = smooth(scenario_with(KINDS, weight=1e12), channels)
    kept = np.isin(result.estimates["time_ns"], time_ns)
    assert result.summary["arcs"][0]["converged"]
    assert rms(error_of({name: column[kept] for name, column in result.estimates.items()}, time_ns, truth)) < 2e-3


@pytest.mark.parametrize(("scale", "has_root"), [(1.0, True), (30.0, False), (0.05, False)])
def test_the_constraint_finds_its_root_or_says_that_there_is_none(scale, has_root):
    _, _, channels = motion(400, rate=0.002)
    settings = {"smooth.weight": "constraint", "sensors.mag.noise": scale * NOISE["mag"]}
    scenario = load_scenario("sampex", settings | {"sensors.mag.mount": MOUNTS["mag"].as_quat()})
    summary = smooth(scenario, {"mag": channels["mag"]}).summary
    assert summary["arcs"][0]["has_root"] is has_root
    assert (abs(summary["residual_ratio"] - 1) < 1e-3) is has_root
    assert ("has no root" in describe(summary)) is not has_root
    assert has_root or summary["verdict"]["level"] == "bad"


def test_a_pinned_first_state_stays_put():
    _, truth, channels = motion(100)
    first, rate = (truth[0] * Rotation.from_rotvec([0.02, 0, 0])).as_quat(), [0.021, -0.04, 0.03]
    estimates = smooth(
        scenario_with(["mag", "sun"], weight=1e5, first_attitude=first, first_rate=rate), channels
    ).estimates
    assert attitudes(estimates)[0].approx_equal(Rotation.from_quat(first), 1e-12)
    assert stack(estimates, ["rate_x", "rate_y", "rate_z"])[0] == pytest.approx(rate, abs=1e-15)


def test_bad_readings_are_left_out_and_counted():
    time_ns, truth, channels = motion(600)
    channels["mag"].values[[5, 100, 200]] *= -40
    channels["mag"].values[7] = np.inf
    channels["sun"].values[3] = 0
    channels["tracker"].values[4] *= 2
    result = smooth(scenario_with(KINDS, weight=1e12), channels)
    reasons = {name: sensor["reasons"] for name, sensor in result.summary["sensors"].items()}
    assert reasons == {"mag": {"gated": 3, "unusable": 1}, "sun": {"unusable": 1}, "tracker": {"unusable": 1}}
    assert rms(error_of(result.estimates, time_ns, truth)) < 2e-3


def test_a_long_gap_starts_a_new_arc():
    time_ns, truth, channels = motion(900)
    channels = {name: c[(c.time_ns < 300e9) | (c.time_ns > 1000e9)] for name, c in channels.items()}
    result = smooth(scenario_with(KINDS, weight=1e12), channels)
    assert len(result.summary["arcs"]) == 2
    assert rms(error_of(result.estimates, time_ns, truth)) < 2e-3


def test_one_fixed_vector_is_reported_as_too_little():
    _, _, channels = motion(50, rate=0.001)
    result = smooth(scenario_with(["sun"], weight=1e8), channels)
    assert not result.summary["arcs"][0]["observable"]
    assert np.isfinite(result.estimates["qw"]).all()


def test_the_gyro_smoother_quietens_the_rate():
    _, _, channels = motion(600, rate=0.0005)
    raw, quiet = (smooth(scenario_with(KINDS, weight=1e12, gyro_weight=w), channels) for w in ("off", "constraint"))
    assert quiet.summary["gyro_smoother"]["residual_ratio"] == pytest.approx([1, 1, 1], abs=1e-3)
    assert rms(np.diff(quiet.estimates["rate_x"])) < 0.2 * rms(np.diff(raw.estimates["rate_x"]))


@pytest.mark.parametrize(
    ("settings", "rows", "message"),
    [
        ({}, slice(0), "logs have none"),
        ({}, slice(1), "two times or more"),
        ({"gyro_weight": 1e9}, slice(None), "no gyro readings"),
        ({"order": 3}, slice(None), "order must be from 1 to 2"),
    ],
)
def test_bad_input_is_named(settings, rows, message):
    with pytest.raises(InputError, match=message):
        smooth(scenario_with(["mag"], **settings), {"mag": motion(9)[2]["mag"][rows]})


def test_the_command_on_the_shared_sampex_log(data, tmp_path):
    summary = flightsw_json("smooth", "sampex", data / "sampex" / "log.csv", "--out", tmp_path)
    estimates, truth = read_csv(tmp_path / "estimates.csv"), read_csv(data / "sampex" / "truth.csv")
    assert np.array_equal(estimates["t"], truth["t"])
    assert rms(angles_between(estimates, truth)) < 0.2 * DEGREE
    assert 0.93 < summary["residual_ratio"] < 1.07
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        "estimates.csv",
        "summary.json",
        "scenario.toml",
        "report.html",
    }
    assert load_scenario(tmp_path / "scenario.toml").smooth == load_scenario("sampex").smooth


def test_the_shared_trmm_log_with_gyros(data):
    scenario, truth = load_scenario("trmm"), read_csv(data / "trmm" / "truth.csv")
    estimates = smooth(scenario, read_logs([data / "trmm" / "log.csv"], scenario).channels).estimates
    # The filter's gate, which a smoother must meet over the whole run and not only once settled.
    assert (
        rms(error_of({k: v[::10] for k, v in estimates.items()}, truth["t"] * 1e9, attitudes(truth))) < 0.008 * DEGREE
    )


def test_a_vector_with_no_reference_is_named():
    channel = motion(9)[2]["mag"]
    with pytest.raises(InputError, match="mag has no reference vector"):
        smooth(scenario_with(["mag"]), {"mag": Channel(channel.time_ns, channel.values)})


def simulated_error(seed, **settings):
    """The RMS error over the whole arc, from readings that carry no reference."""
    scenario = load_scenario("sampex", settings, seed=seed)
    segments = list(make_world(scenario).segments())
    mag, truth = Channel.joined([s.channels["mag"] for s in segments]), join(s.truth for s in segments)
    estimates = smooth(scenario, {"mag": Channel(mag.time_ns, mag.values)}).estimates
    return rms(error_of(estimates, truth["time_ns"], attitudes(truth)))


def test_references_come_from_the_scenario():
    assert simulated_error(0) < 0.2 * DEGREE


@pytest.mark.slow
@pytest.mark.parametrize(("random_geometry", "limit_deg"), [(False, 0.2), (True, 0.3)])
def test_sampex_on_thirty_seeds(random_geometry, limit_deg):
    errors = [simulated_error(seed, truth={"random_geometry": random_geometry}) / DEGREE for seed in range(30)]
    print(f"median {np.median(errors):.3f} deg, worst {max(errors):.3f} deg")
    assert max(errors) < limit_deg
