"""The verdict and the exit status, as a user meets them."""

import json
import shlex

import pytest
from fault_cases import write_case
from helpers import flightsw, flightsw_json

QUITTER = """
from flightsw import plugin as p

@p.estimator(telemetry=p.POINTING_FIELDS, acquire=False)
def quitter(bus, state, settings):
    p.share_pointing(bus, 0.0, 0.0, 0.0)
    p.publish(bus, state.out, bus.time_ns)
    return p.OK if bus.frame < 50 else 7
"""


def test_the_printed_advice_can_be_pasted_and_strict_passes_only_then(tmp_path):
    write_case("mag-axes", 0, tmp_path)
    command = ("estimate", "scenario.toml", "log.csv")
    lines = flightsw(*command, "--out", "out", cwd=tmp_path).stdout.splitlines()
    assert lines[1].split()[:2] == ["verdict", "bad:"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.index("do not trust") < page.index('<table class="summary"')
    assert page.count('class="area doubt"') == page.count("<svg") - 2  # all but the timing, at its two widths
    assert "the verdict is bad" in flightsw(*command, "--strict", status=1, cwd=tmp_path).stderr
    _, *flags = shlex.split(next(line for line in lines if line.startswith("  try")))
    assert flightsw_json(*command, *flags, "--strict", cwd=tmp_path)["verdict"]["level"] == "good"


def test_an_estimator_that_fails_stops_the_run_and_gets_no_score(tmp_path):
    (tmp_path / "quitter.py").write_text(QUITTER)
    given = ("lst", "--plugin", "quitter.py", "--set", "score.start=0", "--set", "duration=1000")
    done = flightsw("run", *given, "--link", "direct", "--out", "out", status=1, cwd=tmp_path)
    assert "the estimator quitter failed at 5 s: it returned the status 7" in done.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["status"], summary["estimates"]) == ("failed", 51)
    assert summary["frames"] < 5000 and summary["verdict"]["level"] != "good"
    assert len((tmp_path / "out" / "estimates.csv").read_text().splitlines()) == 52
    compared = flightsw_json("compare", *given, status=1, cwd=tmp_path)
    assert "errors" not in compared["estimators"]["quitter"]
    assert compared["verdicts"] == {"good": 2, "caution": 0, "bad": 0}
    (point,) = flightsw_json("montecarlo", *given, "--runs", 2, "--workers", 1, status=1, cwd=tmp_path)["points"]
    assert (point["failed"], point["errors"], "nees" in point) == (2, {}, False)


def test_no_estimate_is_a_failure(tmp_path):
    write_case("clean-tracker", 0, tmp_path)
    (tmp_path / "log.csv").write_text("t,gyro_x,gyro_y,gyro_z\n1,0,0,0\n2,0,0,0\n")
    summary = flightsw_json("estimate", "scenario.toml", "log.csv", status=1, cwd=tmp_path)
    assert (summary["status"], summary["verdict"]["level"]) == ("failed", "bad")
    assert {"st", "sun"} <= {finding.get("sensor") for finding in summary["verdict"]["findings"]}


@pytest.mark.parametrize(("estimator", "status", "level"), [("window", 0, "good"), ("ekf", 1, "bad")])
def test_a_campaign_counts_verdicts(estimator, status, level):
    given = ("spinner", "--estimator", estimator, "--runs", 3, "--workers", 1, "--strict")
    assert flightsw_json("montecarlo", *given, status=status)["verdicts"][level] == 3
