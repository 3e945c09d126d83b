import io
from xml.etree import ElementTree

import numpy as np
from PIL import Image

from ground.report.axes import Axis
from ground.report.chart import WIDE, Chart, to_png, to_svg


def draw(title=r"<b>$\x$", y=(1.0, 2.0, 1.5)):
    chart = Chart(title, Axis(0, 2, "x"), Axis(0, 3, "y"), WIDE)
    chart.line(np.arange(3.0), np.array(y), "first")
    return [chart]


def test_figures_are_the_same_bytes_every_time_and_text_stays_text():
    svg = to_svg(draw())
    assert svg == to_svg(draw())
    assert r"<b>$\x$" in "".join(ElementTree.fromstring(svg).itertext())
    assert Image.open(io.BytesIO(to_png(draw(), width=180))).width == 180


def test_a_picture_shows_its_text():
    assert to_png(draw("one")) != to_png(draw("another"))


def test_a_line_is_broken_where_a_value_is_missing():
    assert 'd="M68.0 116.7h0M1062.0 94.0h0"' in to_svg(draw(y=(1.0, np.nan, 1.5)))
