"""Estimators side by side."""

import json

import pytest
from helpers import ARCSEC, flightsw, rms

from ground.data.errors import InputError
from ground.logs.reader import read_logs
from ground.logs.source import LogSource
from ground.report.comparison import comparison_charts, describe_comparison
from ground.scenario import load_scenario, vary
from hil.api import estimate, run
from hil.flying.runner import make_world
from hil.studies.compare import compare

SHORT = {"duration": 200, "score.start": 50, "estimators.kalman.disturbance_noise_arcsec": 1e-3}
RUNAWAY = """
from flightsw import plugin as p

@p.estimator(telemetry=p.POINTING_FIELDS, acquire=False)
def runaway(bus, state, settings):
    p.share_pointing(bus, 0.01, 0.0, 0.0)
    p.publish(bus, state.out, bus.time_ns)
    return p.OK
"""


def test_each_row_is_that_estimators_own_run():
    scenario = load_scenario("lst", SHORT, estimator="kalman")
    comparison = compare(scenario, make_world, simulated=True)
    rows = comparison.summary["estimators"]
    assert list(rows) == ["kalman", "two-stage"] and comparison.summary["status"] == "complete"
    for name, row in rows.items():
        alone = run(vary(scenario, estimator=name)).summary
        for key in ("errors", "nees", "pointing", "memory"):
            assert row[key] == alone[key]
    assert rows["kalman"]["pointing"]["rms"] > rows["two-stage"]["pointing"]["rms"]
    header, first, _ = describe_comparison(comparison.summary).splitlines()[1:]
    assert {"error", "NEES/states", "words", "frame"} <= set(header.split())
    assert f"{rows['kalman']['errors']['angle']['rms'] / ARCSEC * 1000:.3g} mas" in first
    panels = comparison_charts(comparison.summary, comparison.curves)
    assert [chart.y.label for chart in panels][:2] == ["RMS error (mas)", "RMS pointing (mas)"]


def test_on_a_log_the_others_are_set_against_the_first(data):
    scenario, logs = load_scenario("lst", SHORT), [data / "lst" / "log.csv"]
    log = read_logs(logs, scenario)
    comparison = compare(scenario, lambda varied: LogSource(log, varied), simulated=False)
    first, second = (estimate(vary(scenario, estimator=name), logs).estimates for name in scenario.estimators)
    apart = rms((first["angle"] - second["angle"])[first["t"] >= 50])
    assert comparison.summary["estimators"]["kalman"]["difference"]["rms"] / apart == pytest.approx(1)
    assert "from two-stage" in describe_comparison(comparison.summary)
    assert len(comparison_charts(comparison.summary, comparison.curves)) == 2


def test_a_failure_hides_no_other_estimator(tmp_path):
    (tmp_path / "runaway.py").write_text(RUNAWAY)
    settings = ("--set", "duration=20", "--set", "score.start=0", "--set", "estimators.mekf.gate=5")
    done = flightsw("compare", "lst", "--plugin", "runaway.py", *settings, "--out", "out", status=1, cwd=tmp_path)
    rows = json.loads((tmp_path / "out" / "summary.json").read_text())["estimators"]
    statuses = {"runaway": "failed", "two-stage": "complete", "kalman": "complete", "mekf": "refused"}
    assert {name: row["status"] for name, row in rows.items()} == statuses
    assert "failed: the loop diverged" in done.stdout and "runaway, mekf did not finish" in done.stderr
    assert (tmp_path / "out" / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_a_fault_in_the_input_is_not_blamed_on_the_estimators():
    with pytest.raises(InputError, match="has no \\[truth\\]"):
        compare(load_scenario("lst", {"truth": False}), make_world, simulated=True)
