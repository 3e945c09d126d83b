import numpy as np
import pytest

from ground.data.series import Series, means


@pytest.mark.parametrize("gaps", [False, True])
def test_a_series_keeps_the_extremes_of_every_bin_however_it_is_fed(gaps):
    x, y = np.arange(100_000) * 0.37, np.random.default_rng(0).standard_cauchy(100_000)
    y[5::4000] = np.nan if gaps else 0
    whole, pieces = Series(100), Series(100)
    whole.add(x, y)
    for start in range(0, len(x), 777):
        pieces.add(x[start : start + 777], y[start : start + 777])
        assert pieces._points.shape[1] <= 800
    kept_x, kept_y = pieces.series()
    np.testing.assert_array_equal((kept_x, kept_y), whole.series())
    assert len(kept_x) <= 204
    assert (kept_x[0], kept_x[-1]) == (x[0], x[-1])
    for place in np.unique(x // pieces.step):
        all_there, kept = y[x // pieces.step == place], kept_y[kept_x // pieces.step == place]
        assert (kept.min(), kept.max()) == (np.nanmin(all_there), np.nanmax(all_there))


def test_a_short_series_is_kept_whole_but_for_what_is_not_finite():
    series = Series()
    series.add(np.array([2.0, 1, 3, 4]), np.array([5, 6, np.nan, np.inf]))
    np.testing.assert_array_equal(series.series(), [[1, 2], [6, 5]])


def test_means_stay_few_and_do_not_depend_on_the_batches():
    time_ns = 10**15 + 10**8 * np.arange(50_000)
    values = np.where(np.arange(50_000) % 7 == 0, np.nan, 3.0 + 2e-9 * time_ns)
    whole, pieces = Series(128, means), Series(128, means)
    whole.add(time_ns / 1e9, values)
    for at in range(0, 50_000, 999):
        pieces.add(time_ns[at : at + 999] / 1e9, values[at : at + 999])
    times, averages = pieces.series()
    assert 60 <= len(times) <= 130
    np.testing.assert_allclose(averages, 3.0 + 2.0 * times, rtol=1e-12)
    np.testing.assert_allclose(whole.series(), (times, averages), rtol=1e-12)
