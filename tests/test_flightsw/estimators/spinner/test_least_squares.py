import numpy as np
import pytest
from scipy.stats import kstest
from spinning import final_difference, final_errors, run

from flightsw.kernels.random import uniform


def least_squares(sightings=400, onboard_seed=0, **options):
    settings = {f"estimators.least-squares.{key}": value for key, value in options.items()}
    return run({**settings, "truth.sightings": sightings, "flight.seed": onboard_seed}, estimator="least-squares")


def test_its_random_numbers_are_uniform():
    state = np.zeros(1, np.uint32)
    assert kstest([uniform(state) for _ in range(5000)], "uniform").pvalue > 0.01


@pytest.mark.parametrize("picking", ["spaced", "random"])
def test_its_picks_follow_the_onboard_seed(picking):
    first, again, other = (least_squares(onboard_seed=seed, picking=picking).estimates for seed in (1, 1, 2))
    assert first["qw"].tolist() == again["qw"].tolist()
    assert 0.01 < final_difference(first, other) < 40


def test_random_picks_do_about_as_well_as_spaced_ones():
    errors, _ = final_errors(15, {"estimators.least-squares.picking": "random"}, estimator="least-squares")
    assert np.median(errors) < 15


def test_the_covariance_holds_only_the_window_unless_the_guard_is_shut():
    forgetting, keeping = (least_squares(1200, length=100, guard=guard).estimates["sigma_tau"] for guard in (0.5, 0))
    all_sightings = run({"truth.sightings": 1200}, estimator="ekf").estimates["sigma_tau"]
    assert keeping[-1] == pytest.approx(all_sightings[-1], rel=0.02)
    assert forgetting[-1] == pytest.approx(all_sightings[99], rel=0.15)


def test_says_so_when_a_burst_overwrites_the_oldest_sighting():
    assert least_squares(700, length=499).summary["event_counts"]["nothing_forgotten"] > 0
    assert not least_squares(700, length=490).summary["event_counts"]
