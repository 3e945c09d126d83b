import json

import pytest
from helpers import EXAMPLES, flightsw

import hil
from ground.scenario import load_scenario


def test_lightsail_beacons_run_unedited_and_claim_nothing(data, tmp_path):
    done = flightsw("estimate", EXAMPLES / "lightsail2.toml", data / "lightsail2" / "beacons.csv", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    log, onboard = summary["log"], summary["sensors"]["onboard"]
    # Counted from the file: 117 rows have a reset clock, and 38 of the others a zero quaternion.
    assert (log["rows"], log["before_epoch"], log["reset_clock"], onboard["sent"]) == (5667, 117, 117, 5550)
    assert onboard["unjudged"] == summary["event_counts"]["reading_rejected"] == 38
    assert summary["gaps"] == summary["event_counts"]["time_jump"] > 200
    for words in ("do not trust this estimate", "before the epoch", "clock reset", "gaps over", "rejected"):
        assert words in done.stdout
    assert summary["verdict"]["level"] != "good"
    assert "try" not in done.stdout.split()
    assert "There is no truth" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_only_a_wrong_unit_brings_doubt_and_advice(data):
    logs = [data / "sentinel2a" / f"{name}.csv" for name in ("gyro", "st1", "st2")]

    def verdict(settings):
        return hil.estimate(load_scenario(EXAMPLES / "sentinel2a.toml", settings), logs).summary["verdict"]

    assert verdict({})["level"] == "good"
    for key, wrong, right in (("log.sensors.gyro.unit", "deg/s", "rad/s"), ("log.sensors.st2.inverse", True, False)):
        found = verdict({key: wrong})
        assert (found["level"], found["findings"][0]["try"]) == ("bad", {key: right})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read log.csv: No such file or directory"),
        (
            "t,slit,star\n1,0,0\n2,one,0\n",
            "log.csv, line 3: 'one' in column slit is not a number (--skip-bad-rows skips and counts such rows)",
        ),
    ],
)
def test_a_bad_log_gets_one_line_and_exit_2(tmp_path, text, message):
    if text:
        (tmp_path / "log.csv").write_text(text)
    done = flightsw("estimate", "spinner", "log.csv", "--out", "out", status=2, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("", f"flightsw: {message}\n")
    assert not (tmp_path / "out").exists()
