"""What `flight.precision = "single"` costs each built-in estimator."""

import numpy as np
import pytest
from flights import error_deg, simulate
from helpers import DEGREE

from ground import InputError, load_scenario
from hil.flying.runner import Route, fly, make_world

DAY = 86_400
SINGLE = {"flight.precision": "single"}
slow = pytest.mark.slow


def in_both(name, settings=None, **choices):
    return [simulate(name, (settings or {}) | precision, **choices) for precision in ({}, SINGLE)]


def nees(result):
    """For each state, so that 1 is ideal."""
    return result.summary["nees"]["mean"] / result.summary["nees"]["states"]


class Days:
    """An observer with each day's RMS error and mean NEES, and the worst error in the quaternion's length."""

    def __init__(self, days):
        self.sums, self.stretch = np.zeros((3, days)), 0.0

    def add(self, batch):
        if len(batch.errors["time_ns"]):
            days = self.sums.shape[1]
            day = np.minimum(batch.errors["time_ns"] // (DAY * 10**9), days - 1)
            terms = (None, batch.errors["attitude"] ** 2, batch.errors["nees"] / batch.errors["nees_states"])
            self.sums += [np.bincount(day, term, days) for term in terms]
            lengths = np.linalg.norm([batch.estimates[f"q{axis}"] for axis in "xyzw"], axis=0)
            self.stretch = max(self.stretch, np.abs(lengths - 1).max())

    @property
    def error_deg(self):
        return np.sqrt(self.sums[1] / self.sums[0]) / DEGREE

    @property
    def nees(self):
        return self.sums[2] / self.sums[0]


def month(name, settings):
    days = Days(30)
    return days, fly(load_scenario(name, {"duration": 30 * DAY, **settings}), make_world, Route(), [days])


def check_month(name, settings):
    (double, _), (single, summary) = month(name, settings), month(name, settings | SINGLE)
    # The orbit's plane turns, so the error changes from day to day in either precision.
    assert (single.error_deg < 1.5 * double.error_deg).all()
    assert (single.nees < 1.5 * double.nees).all()
    assert single.stretch < 1e-6
    assert "restarted" not in summary["event_counts"]


def test_a_month_of_slow_frames_does_not_drift():
    check_month("trmm", {"flight.period": 50, "orbit.uplink_interval": 600})


@slow
@pytest.mark.parametrize("name", ["trmm", "cubesat"])
def test_a_month_does_not_drift(name):
    check_month(name, {})


@pytest.mark.parametrize("name", ["trmm", pytest.param("cubesat", marks=slow)])
def test_one_seed_is_as_accurate(name):
    double, single = in_both(name)
    assert error_deg(single) < 1.5 * error_deg(double) and nees(single) < 1.5 * nees(double)


@slow
@pytest.mark.parametrize("name", ["trmm", "cubesat"])
def test_thirty_seeds_are_as_accurate(name):
    runs = np.array([[(error_deg(r), nees(r)) for r in in_both(name, seed=seed)] for seed in range(30)])
    (double, single), (_, consistency) = runs.T
    assert (single < 1.5 * double).all()
    assert 0.67 < consistency.mean() < 1.5


def test_with_only_a_gyro_a_turn_too_slow_to_round_is_not_lost():
    rate, duration = 2e-8, 5000
    settings = {
        "duration": duration,
        "score.start": 0,
        "faults": [{"kind": "dropout", "sensor": sensor, "start": 0} for sensor in ("mag", "sun")],
        "tasks.acquisition.first_guess": (attitude := [0.5, 0.5, 0.5, 0.5]),
        "truth": {"pointing": "inertial", "attitude": attitude, "spin": [rate, 0, 0], "sway": [0, 0, 0]},
        "truth.sensors.gyro": {"noise": 0, "bias_walk": 0, "bias": [0, 0, 0]},
    }
    result = simulate("trmm", settings | SINGLE)
    assert result.errors["attitude"][-1] < 0.2 * rate * duration
    assert np.abs(np.linalg.norm([result.estimates[f"q{axis}"] for axis in "xyzw"], axis=0) - 1).max() < 1e-6


@slow
def test_a_fine_gyro_in_fast_frames_keeps_an_honest_sigma():
    settings = {"flight.period": 0.05, "duration": 6000, "score.start": 3000, **SINGLE}
    assert np.mean([nees(simulate("trmm", settings, seed=seed)) for seed in range(5)]) < 1.5


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("trmm", "predictive"),
        ("trmm", "predictive-rate"),
        pytest.param("sampex", "mekf", marks=slow),
        pytest.param("alignment", "two-stage", marks=slow),
        pytest.param("alignment", "mekf", marks=slow),
    ],
)
def test_other_estimators_are_as_accurate(name, estimator):
    double, single = in_both(name, estimator=estimator)
    assert error_deg(single) < 1.5 * error_deg(double)
    assert single.summary["event_counts"].get("restarted") == double.summary["event_counts"].get("restarted")


@pytest.mark.parametrize("name", ["spinner", "lst"])
def test_those_that_cannot_work_are_refused(name):
    for estimator in load_scenario(name).estimators:
        with pytest.raises(InputError, match="needs double precision"):
            load_scenario(name, SINGLE, estimator=estimator)
