"""Counts, bookkeeping and verdicts. Where a size of time matters, the times are made up."""

import copy
import json

import numpy as np
import pytest
from helpers import flightsw, flightsw_json

from ground import InputError, load_scenario
from hil.flying.runner import Route, fly, make_world
from hil.studies.timing.baseline import compare, read_baseline
from hil.studies.timing.measure import measure
from hil.studies.timing.profile import Profile
from hil.studies.timing.stopwatch import Laps, Stopwatch

SETTINGS = {"duration": 30, "link.batch": 128, "tasks.control.schedule.period": 4, "tasks.control.schedule.offset": 1}
ARGUMENTS = ["lst", "--set", "duration=30"]


@pytest.fixture(scope="module")
def scenario():
    return load_scenario("lst", SETTINGS)


@pytest.fixture(scope="module")
def summary(scenario):
    return measure(scenario, make_world, 2)[0]


def test_each_task_is_timed_when_the_schedule_runs_it(summary):
    frames = np.arange(summary["frames"])
    assert summary["frame"]["runs"] == summary["tasks"]["uplink"]["runs"] == len(frames) >= 300
    assert summary["tasks"]["control"]["runs"] == np.count_nonzero(frames % 4 == 1)
    assert [m["minor_frame"] for m in summary["minor_frames"] if "control" in m["tasks"]] == list(range(1, 100, 4))
    for row in (summary["frame"], summary["tasks"]["control"]):
        times = [row[key] for key in ("minimum", "median", "p99", "p99.9", "worst")]
        assert times == sorted(times)
        assert row["repeatable"]["worst"] <= row["worst"]


def test_the_frames_timed_are_those_of_the_closed_loop(scenario):
    stopwatch, replies = Stopwatch(scenario.load, 2), []

    class Watcher:
        def add(self, batch):
            stopwatch.time(batch.traffic, batch.packets["done"]["frame"])
            downlink = stopwatch._internals[0][0].downlink
            replies.append((batch.traffic[-int(downlink.length) :], bytes(downlink.content[: downlink.length])))

    fly(scenario, make_world, Route(), [Watcher()])
    assert len(replies) == 3
    assert all(flown == timed for flown, timed in replies)


def test_the_clock_cost_is_removed(scenario, monkeypatch):
    monkeypatch.setattr(Stopwatch, "_clock_cost", lambda self: 1e15)
    assert measure(scenario, make_world, 1)[0]["frame"]["worst"] == 0


def test_statistics_of_known_times(scenario):
    rows = len(scenario.load.tasks) + 1
    ns = np.random.default_rng(0).lognormal(8, 0.3, (3, 5000, rows)).astype(np.int64)
    ns[:, :, 0] = -1
    ns[1, 1234, -1] = 200_000_000  # The host interrupts one repeat, for longer than the period.
    ns[:, 4321, -1] = 50_000, 60_000, 70_000  # This frame is slow every time.
    profile = Profile(scenario.load, 3)
    for frames in np.array_split(np.arange(5000), 3):
        profile.add_laps(Laps(frames, ns[:, frames]))
    found = profile.summary()
    frame, seconds = found["frame"], ns[:, :, -1] / 1e9
    expected = np.percentile(seconds, [0, 50, 99, 99.9, 100])
    assert [frame[key] for key in ("minimum", "median", "p99", "p99.9", "worst")] == pytest.approx(expected, rel=0.011)
    assert frame["repeatable"]["mean"] == pytest.approx(seconds.min(axis=0).mean())
    assert (frame["overruns"], frame["load"]) == (1, pytest.approx(2))
    assert (found["worst_frame"]["frame"], found["worst_frame"]["repeatable"]) == (1234, seconds[:, 1234].min())
    assert (found["heaviest_frame"]["frame"], found["heaviest_frame"]["time"]) == (4321, 50e-6)
    assert found["minor_frames"][34]["load"] == pytest.approx(2)
    assert found["minor_frames"][7]["repeatable"]["mean"] == pytest.approx(seconds.min(axis=0)[7::100].mean())
    assert next(iter(found["tasks"].values()))["runs"] == 0


def with_times(summary, seconds, **tasks):
    summary = copy.deepcopy(summary)
    for name, row in (*summary["tasks"].items(), ("", summary["frame"])):
        if row["runs"]:
            row["repeatable"] = dict.fromkeys(row["repeatable"], tasks.get(name, seconds))
    return summary


@pytest.mark.parametrize(
    ("before", "now", "regressed"), [(1e-6, 1.4e-6, False), (1e-6, 1.6e-6, True), (2e-8, 9e-8, False), (1e-6, 0, False)]
)
def test_a_regression_exceeds_the_tolerance_and_the_noise_floor(summary, tmp_path, before, now, regressed):
    (tmp_path / "summary.json").write_text(json.dumps(with_times(summary, before)))
    found = compare(with_times(summary, before, control=now), read_baseline(tmp_path, "lst"), 0.5)
    assert {change["task"] for change in found["changes"] if change["regression"]} == (
        {"control"} if regressed else set()
    )


@pytest.mark.parametrize(("host", "code", "regressed"), [(1.8, 2.0, False), (0.5, 1.4, False), (10.0, 10.0, True)])
def test_a_slower_host_is_allowed_for_within_reason(summary, tmp_path, host, code, regressed):
    (tmp_path / "summary.json").write_text(json.dumps(with_times(summary, 1e-6) | {"reference_time": 1e-6}))
    now = with_times(summary, code * 1e-6) | {"reference_time": host * 1e-6}
    assert bool(compare(now, read_baseline(tmp_path, "lst"), 0.5)["regressions"]) is regressed


@pytest.mark.parametrize(
    ("change", "message"),
    [({"scenario": "trmm"}, "timing of trmm"), ({"frame": 3}, "not a result"), ({"format": 99}, "has format 99")],
)
def test_an_unfit_baseline_is_refused(summary, tmp_path, change, message):
    (tmp_path / "old.json").write_text(json.dumps(summary | change))
    with pytest.raises(InputError, match=message):
        read_baseline(tmp_path / "old.json", "lst")


def test_the_command_writes_its_charts_and_exits_1_on_a_regression(summary, tmp_path):
    (tmp_path / "slow.json").write_text(json.dumps(with_times(summary, 1e3)))
    result = flightsw_json("timing", *ARGUMENTS, "--baseline", tmp_path / "slow.json", "--out", tmp_path / "out")
    assert result["baseline"]["regressions"] == 0
    assert all("control" in (tmp_path / "out" / name).read_text() for name in ("histogram.svg", "schedule.svg"))
    (tmp_path / "instant.json").write_text(json.dumps(with_times(result, 0)))
    done = flightsw("timing", *ARGUMENTS, "--baseline", tmp_path / "instant.json", status=1)
    assert "not a worst-case bound" in done.stdout
    assert "REGRESSION" in done.stdout
    assert "slower than the baseline" in done.stderr


def test_uncompiled_code_is_refused():
    assert "cannot be timed" in flightsw("timing", *ARGUMENTS, "--no-jit", status=2).stderr
