import dataclasses
import re
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest

from ground.report.axes import log_axis, time_axis, value_axis
from ground.report.page import Report
from ground.scenario import load_scenario
from hil.flying.runner import Route, fly, make_world

MARKUP = '<script>alert("x")</script> & <img src=x>'


class Page(HTMLParser):
    """The tags, the texts, and each chart's paths by class."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links, self.charts = set(), [], [], {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "svg":
            self._chart = {}
            self.charts.setdefault(
                attributes["aria-label"], self._chart
            )  # A wide chart's twin for phones comes second.
        if tag == "path" and attributes["class"] not in ("grid", "frame"):
            numbers = [float(number) for number in re.split("[ Mz]", attributes["d"].replace("h0", "")) if number]
            self._chart[attributes["class"]] = np.reshape(numbers, (-1, 2))

    def handle_data(self, text):
        self.texts.append(text)


class Batches(list):
    add = list.append


@pytest.fixture(scope="module")
def run():
    scenario, batches = load_scenario("spinner", {"name": MARKUP, "description": MARKUP}), Batches()
    return scenario, batches, fly(scenario, make_world, Route(), [batches])


def html_of(scenario, batches, summary):
    report = Report(scenario)
    for batch in batches:
        report.add(batch)
    return report.html(summary)


def test_the_page_has_every_part_and_needs_nothing_else(run):
    page = Page(html := html_of(*run))
    assert {"Attitude", "Innovations", "Time line", "Memory map", "Frame timing", *run[0].load.words} <= set(page.texts)
    assert {"error (arcsec)", "time (s)", "residual (us)"} <= set(page.texts)
    assert page.links == ["data:,"]
    assert "url(" not in html


def test_users_text_stays_text(run):
    scenario, batches, summary = run
    page = Page(html_of(scenario, batches, summary | {"notes": [MARKUP], "status": "failed", "failure": MARKUP}))
    assert not page.tags & {"script", "img"}
    assert sum(MARKUP in text for text in page.texts) == 5  # title, heading, description, failure and note


def test_the_error_and_its_envelope_are_drawn_to_one_scale(run):
    _, (batch, *_), _ = run
    chart = Page(html_of(*run)).charts["About body z"]
    errors, sigmas = batch.errors["attitude_z"][-100:], batch.estimates["sigma_attitude_z"][-100:]
    to_pixels = np.polyfit(errors, chart["line first"][-100:, 1], 1)
    assert to_pixels[0] < 0
    np.testing.assert_allclose(np.polyval(to_pixels, errors), chart["line first"][-100:, 1], atol=0.1)
    np.testing.assert_allclose(np.polyval(to_pixels, 3 * sigmas), chart["band"][300:400, 1], atol=0.2)


def test_rejections_show_on_the_sensor_and_the_time_line(run):
    scenario, (batch, *_), summary = run
    rows = batch.packets["innovation"].copy()
    rows["outcome"][[100, 200, 300]] = 1
    page = Page(html_of(scenario, [dataclasses.replace(batch, packets={**batch.packets, "innovation": rows})], summary))
    assert len(page.charts["mapper"]["dots refused"]) == 3
    assert len(page.charts["Events and rejections"]["dots large refused"]) == 3


def test_a_run_with_no_frames_or_with_wild_numbers_still_has_a_page(run):
    scenario, (batch, *_), summary = run
    assert "Memory map" in Page(html_of(scenario, [], summary | {"frame_time": {}})).texts
    for wild in (0.0, np.nan, np.inf, 1.7e308, -1.7e308, 5e-324):
        table = {name: np.full(400, wild) for name in batch.estimates} | {"time_ns": batch.estimates["time_ns"]}
        errors = {name: column for name, column in table.items() if name in batch.errors}
        page = Page(html_of(scenario, [dataclasses.replace(batch, estimates=table, errors=errors)], summary))
        assert all(np.isfinite(points).all() for chart in page.charts.values() for points in chart.values())


def test_a_million_frames_take_flat_memory_and_make_a_light_page(run):
    scenario, (batch, *_), summary = run
    report, rows = Report(scenario), np.arange(20_000) % 400

    def piece(number):
        time_ns = (number * len(rows) + np.arange(len(rows))) * 10**9
        innovations = batch.packets["innovation"][rows]
        innovations["time_ns"] = time_ns
        estimates, errors = (
            {n: c[rows] for n, c in t.items()} | {"time_ns": time_ns} for t in (batch.estimates, batch.errors)
        )
        return dataclasses.replace(
            batch, packets={**batch.packets, "innovation": innovations}, estimates=estimates, errors=errors
        )

    tracemalloc.start()
    for number in range(50):
        report.add(piece(number))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    html = report.html(summary)
    assert held < 2e6  # One series in full would take 16 MB.
    assert len(html) < 600_000
    assert "time (days)" in html


def test_axes_have_round_ticks_in_readable_units():
    def labels(axis):
        return axis.label, [text for _, text in axis.ticks(6)]

    assert labels(value_axis(0, 2e-5, "bias", "rad/s")) == ("bias (deg/h)", ["0", "1", "2", "3", "4"])
    assert labels(log_axis(np.array([1e-5, 1e-5, 1e-3]), "error", "rad")) == (
        "error (arcsec)",
        ["1", "10", "100", "1000"],
    )
    assert labels(time_axis(6e8, 6e8 + 100))[0] == "time after t = 600,000,000 s (s)"
