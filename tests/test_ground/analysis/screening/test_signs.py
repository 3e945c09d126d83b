import numpy as np
import pytest

from ground.analysis.screening.signs import covered, frozen, late, roughness, runs, spikes

T = np.arange(2000.0)
NOISE = np.random.default_rng(0).normal(size=len(T))
MOTION = 500 * np.sin(T / 30) + NOISE


def test_runs_and_covered_undo_each_other():
    flags = NOISE > 0.5
    assert np.array_equal(covered(runs(flags), len(T)), flags)
    assert runs(np.array([1, 0, 1, 0, 0, 1], bool), join=1).tolist() == [[0, 3], [5, 6]]


def test_one_lost_reading_shows_on_a_regular_clock_and_not_on_an_irregular_one():
    assert np.flatnonzero(late(np.delete(np.arange(100) * 10**9, 40))).tolist() == [40]
    assert not late(np.cumsum(np.random.default_rng(0).integers(2 * 10**8, 3 * 10**9, 1000))).any()


def test_a_frozen_run_is_found_but_coarse_steps_at_rest_are_not():
    values = MOTION.copy()
    values[500:510] = values[500]
    assert runs(frozen(values[:, None], 1.0)).tolist() == [[500, 510]]
    assert not frozen(5 * np.round(np.where(T < 1000, NOISE, MOTION) / 5)[:, None], 1.0).any()


@pytest.mark.parametrize(("change", "found"), [(T == 700, [700]), (T >= 700, []), (np.maximum(T - 700, 0) * 20, [])])
def test_a_spike_is_told_from_a_step_and_a_corner(change, found):
    assert np.flatnonzero(spikes(*roughness(MOTION + 30 * change, 1.0))).tolist() == found
