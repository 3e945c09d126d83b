import tomllib

import numpy as np
import pytest
import tomli_w
from scipy import stats
from scipy.spatial.transform import Rotation

from ground import InputError, load_scenario
from ground.scenario import scenario_from, vary
from ground.scenario.dispersions import disperse, draws, undrawn


def sample(dispersion, nominal=None, count=500):
    document = {"table": {} if nominal is None else {"x": nominal}, "dispersions": {"table.x": dispersion}}
    return np.array([disperse(document | {"seed": seed})["table"]["x"] for seed in range(count)])


@pytest.mark.parametrize(
    ("dispersion", "nominal", "expected"),
    [
        ({"sigma": 2}, 10, stats.norm(10, 2)),
        ({"sigma": 2, "mean": -1}, 10, stats.norm(-1, 2)),
        ({"relative": 0.1}, -50.0, stats.norm(-50, 5)),
        ({"sigma": 2, "low": 9, "high": 14}, 10, stats.truncnorm(-0.5, 2, 10, 2)),
        ({"low": 3, "high": 5}, None, stats.uniform(3, 2)),
    ],
)
def test_draws_follow_their_distribution(dispersion, nominal, expected):
    assert stats.kstest(sample(dispersion, nominal), expected.cdf).pvalue > 1e-3


def test_the_elements_of_a_list_are_drawn_independently():
    values = sample({"sigma": [1, 2, 0]}, [0, 10, 20])
    assert values.std(axis=0) == pytest.approx([1, 2, 0], rel=0.15)
    assert abs(np.corrcoef(values[:, :2].T)[0, 1]) < 0.15


def test_choices_keep_their_type():
    assert set(sample({"choices": [1, 5]}, count=30).tolist()) == {1, 5}


def test_rotations():
    nominal = Rotation.random(rng=0)
    turned = Rotation.from_quat(sample({"rotation": [0.01, 0.02, 0.05]}, nominal.as_quat().tolist()))
    assert (nominal.inv() * turned).as_rotvec().std(axis=0) == pytest.approx([0.01, 0.02, 0.05], rel=0.15)
    angles = Rotation.from_quat(sample({"rotation": "uniform"})).magnitude()
    assert stats.kstest(angles, lambda angle: (angle - np.sin(angle)) / np.pi).pvalue > 1e-3


def test_the_seed_alone_fixes_a_draw_and_other_keys_do_not_move_it():
    one = load_scenario("spinner", {"dispersions.truth.theta.sigma_deg": 0.1}, seed=7)
    two = vary(one, {"dispersions": {"sensors.mapper.stars.1.azimuth": {"sigma": 0.01}}})
    assert one.truth.options.theta == two.truth.options.theta != vary(one, seed=8).truth.options.theta
    assert one.truth.options.theta == pytest.approx(np.radians(1.5), abs=np.radians(0.5))
    assert one.sensors["mapper"].stars[1] != two.sensors["mapper"].stars[1]
    assert draws(vary(one, {"dispersions.truth.theta": False}).origin) == {}


def test_a_resolved_scenario_gives_the_same_draws_again():
    scenario = load_scenario("spinner", {"dispersions.truth.theta.sigma": 0.001}, seed=3)
    again = scenario_from(tomllib.loads(tomli_w.dumps(undrawn(scenario.document(), scenario.origin))), scenario.plugins)
    assert vary(again, seed=4).toml() == vary(scenario, seed=4).toml()


@pytest.mark.parametrize(
    ("key", "dispersion", "message"),
    [
        ("truth.theta", {"sigm": 1}, "did you mean 'sigma'"),
        ("truth.theta", {"sigma": -1}, "sigma must be 0 or more"),
        ("truth.theta", {"low": 1}, "give sigma or relative"),
        ("truth.theta", {"low": 2, "high": 1}, "low must not be above high"),
        ("truth.theta", {"sigma": [1, 2], "mean": [1, 2, 3]}, "differ in length"),
        ("truth.theta", {"rotation": 0.1}, "holds a quaternion"),
        ("truth.theta", 3, "must be a table"),
        ("truth.theta_deg", {"sigma": 1}, "the unit goes inside"),
        ("truth.theta.x", {"sigma": 1}, "has no 'x' there"),
        ("truth.thta", {"low": 0, "high": 1}, "did you mean 'theta'"),
        ("truth.noise", {"sigma": 1}, "add mean"),
        ("seed", {"choices": [1]}, "cannot be dispersed"),
    ],
)
def test_bad_dispersions_are_named(key, dispersion, message):
    with pytest.raises(InputError, match=message):
        load_scenario("spinner", {"dispersions": {key: dispersion}})
