import io
from xml.etree import ElementTree

import numpy as np
from matplotlib.image import imread

from ground.report.plots import Decimator, new_figure, plain, to_png, to_svg


def test_figures_are_the_same_bytes_every_time_and_text_stays_text():
    def draw():
        figure, (axes,) = new_figure()
        axes.plot([0, 1], [1, 2])
        axes.set_title(plain(r"<b>$\x$"))
        return figure

    svg = to_svg(draw())
    assert svg == to_svg(draw())
    assert r"<b>$\x$" in "".join(ElementTree.fromstring(svg).itertext())
    assert imread(io.BytesIO(to_png(draw(), dpi=20))).shape[1] == 180


def test_the_decimator_keeps_the_extremes_of_every_bin_however_it_is_fed():
    x, y = np.arange(100_000) * 0.37, np.random.default_rng(0).standard_cauchy(100_000)
    whole, pieces = Decimator(100), Decimator(100)
    whole.add(x, y)
    for start in range(0, len(x), 777):
        pieces.add(x[start : start + 777], y[start : start + 777])
        assert len(pieces._x) <= 800
    kept_x, kept_y = pieces.series()
    np.testing.assert_array_equal((kept_x, kept_y), whole.series())
    assert len(kept_x) <= 204
    assert (kept_x[0], kept_x[-1]) == (x[0], x[-1])
    for place in np.unique(x // pieces.step):
        all_there, kept = y[x // pieces.step == place], kept_y[kept_x // pieces.step == place]
        assert (kept.min(), kept.max()) == (all_there.min(), all_there.max())


def test_a_short_series_is_kept_whole_but_for_what_is_not_finite():
    series = Decimator()
    series.add(np.array([2.0, 1, 3, 4]), np.array([5, 6, np.nan, np.inf]))
    np.testing.assert_array_equal(series.series(), [[1, 2], [6, 5]])
