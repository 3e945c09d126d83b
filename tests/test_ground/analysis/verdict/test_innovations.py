"""The tests on innovations, against made-up series whose distribution is known."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal, stats
from scipy.spatial.transform import Rotation

from ground.analysis.verdict.innovations import InnovationWatch, Residuals, excess


def watched(values, used=None, piece=1000, inertial=None):
    watch, used = InnovationWatch(), np.ones(len(values), bool) if used is None else used
    for at in range(0, len(values), piece):
        rows = slice(at, at + piece)
        time_ns, axes = np.arange(len(values))[rows] * 10**9, None if inertial is None else inertial[rows]
        watch.add(Residuals(time_ns, values[rows], np.ones(values.shape[1]), used[rows], gain=1e-4, inertial=axes))
    watch.finish()
    return watch


def spans(values, **options):
    return watched(values, **options).flagged.rows[:, :2]


def noise(count, seed=0, axes=3):
    return np.random.default_rng(seed).normal(size=(count, axes))


@pytest.mark.parametrize("freedom", [1, 3, 30, 3000])
def test_the_normal_deviate_of_a_chi_square_errs_low_and_by_little(freedom):
    assert 0.88 * 5 < excess(stats.chi2.isf(stats.norm.sf(5), freedom), freedom) < 5.01


def test_white_noise_is_not_flagged_even_if_it_is_a_quarter_larger_than_stated():
    assert sum(len(spans(noise(2000, seed))) for seed in range(100)) == 0
    assert sum(len(spans(1.25 * noise(2000, seed))) > 0 for seed in range(100)) <= 3


def test_noise_that_soon_forgets_itself_is_not_flagged():
    assert len(spans(signal.lfilter([0.8], [1, -0.6], noise(5000), axis=0))) == 0


@pytest.mark.parametrize(("size", "length"), [(100, 1), (10, 20), (1, 200), (0.2, 5000), (0.05, 60_000)])
def test_an_offset_is_found_where_it_is(size, length):
    values = noise(20_000 + 3 * length)
    values[10_000 + length : 10_000 + 2 * length, 1] += size
    found = spans(values) - 10_000 - length
    assert -length <= found.min() <= length / 2
    assert length / 2 - 1 <= found.max() <= 2 * length


def test_a_slow_swing_under_the_noise_is_found():
    values = noise(3000)
    values[:, 0] += 0.6 * np.sin(np.arange(3000) / 40)
    assert np.diff(spans(values)).sum() > 2500


def test_an_error_that_stands_still_in_inertial_axes_is_found_on_a_tumbling_body():
    axes = Rotation.random(2000, rng=1)
    values = noise(2000) + axes.inv().apply([0.25, 0, 0])
    assert (len(spans(values)), len(spans(values, inertial=axes.as_quat())) > 0) == (0, True)


def test_refused_outliers_count_only_when_they_come_together():
    values, used = noise(1000), np.ones(1000, bool)
    values[[100, 300, 500]], used[[100, 300, 500]] = 1e6, False
    assert len(spans(values, used=used)) == 0
    values[700:706], used[700:706] = np.nan, False
    np.testing.assert_allclose(spans(values, used=used), [[700, 705]], atol=2)


def test_the_result_does_not_depend_on_the_batches():
    values = noise(30_000, axes=1)
    values[4090:4200] += 3
    whole, pieces = watched(values, piece=30_000), watched(values, piece=77)
    np.testing.assert_allclose(whole.flagged.rows, pieces.flagged.rows)
    np.testing.assert_array_equal(whole.jumps, pieces.jumps)


def test_memory_does_not_grow_with_the_run():
    watch, held = InnovationWatch(), []
    tracemalloc.start()
    for piece in range(100):
        values = noise(4096, piece, axes=1) * np.where(np.arange(4096) % 50, 1, 100)[:, None]
        watch.add(Residuals((piece * 4096 + np.arange(4096)) * 10**9, values, np.ones(1), np.ones(4096, bool)))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held) < 4e6  # The series with its quantities would take 40 MB.
