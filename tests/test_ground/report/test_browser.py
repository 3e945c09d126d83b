"""Each kind of report in a real browser, at a desk's width and a phone's."""

import json
import re
import subprocess
from html import escape, unescape

import pytest
from helpers import PATIENCE, need_programs

import flightsw

SHORT = {"settings": {"duration": 300, "score.start": 100}}
MEASURE = """<script>onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, seen = part => part.getBoundingClientRect().width > 0;
    const words = [...page.querySelectorAll("svg text")].filter(seen);
    const beyond = word => word.getBoundingClientRect().right - word.ownerSVGElement.getBoundingClientRect().right;
    return {
      name: frame.name,
      sideways: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      charts: [...page.querySelectorAll("svg")].filter(seen).length,
      smallest: Math.min(...words.map(word => 11 * word.ownerSVGElement.getScreenCTM().a)),
      cut: words.filter(word => beyond(word) > 1).map(word => word.textContent),
    };
  });
  document.body.innerHTML = "<pre></pre>";
  document.body.firstChild.textContent = JSON.stringify(found);
}</script>"""


def results(folder):
    yield "loop", flightsw.run("cubesat", **SHORT)
    yield "run", flightsw.run("alignment", estimator="mekf", out=folder, **SHORT)
    for name in ("estimate", "smooth", "align"):
        yield name, getattr(flightsw, name)("alignment", folder / "sensors.csv", estimator="mekf")
    yield "compare", flightsw.compare("lst", **SHORT)
    yield "montecarlo", flightsw.montecarlo("lst", 2, sweep={"flight.estimator": ["kalman"]}, workers=1, **SHORT)


@pytest.mark.slow
def test_every_report_fits_and_can_be_read(tmp_path):
    need_programs("chromium")
    frames = [
        f'<iframe name="{name}" width="{width}" srcdoc="{escape(result.report())}"></iframe>'
        for name, result in results(tmp_path / "flown")
        for width in (1280, 375)
    ]
    (page := tmp_path / "all.html").write_text(f'<meta charset="utf-8">{MEASURE}{"".join(frames)}')
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--no-proxy-server", "--dump-dom"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'browser'}"]
    shown = subprocess.run(["chromium", *flags, page.as_uri()], capture_output=True, text=True, timeout=PATIENCE).stdout
    found = json.loads(unescape(re.findall("<pre>(.*)</pre></body>", shown)[0]))
    assert len(found) == 14
    for desk, phone in zip(found[::2], found[1::2], strict=True):
        assert desk["charts"] == phone["charts"] > 0
        for view in (desk, phone):
            assert (view["sideways"], view["cut"], view["smallest"] > 9) == (0, [], True), view
