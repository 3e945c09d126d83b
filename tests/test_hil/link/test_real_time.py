"""Real time is judged here by what it computes and counts. How punctual it is belongs to the benchmarks."""

import json
import signal
import time

import numpy as np
import pytest
from helpers import ARCSEC, PATIENCE, flightsw, flightsw_json
from serving import has_frames, serving, started, wait_until

from ground import load_scenario
from ground.telemetry.packets import split_packets

SHORT = ("--set", "truth.sightings=200", "--set", "score.start=400")


def check_replay(folder, summary):
    replayed = flightsw_json("replay", folder)
    assert (replayed["identical"], replayed["frames"]) == (True, summary["frames"])


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_a_run_with_overruns_uses_every_reading_and_replays(tmp_path, scheme):
    tight = ("--set", "estimators.window.schedule.budget=1e-9")
    summary = flightsw_json(
        "run", "spinner", *SHORT, *tight, "--link", scheme, "--speed", 500, "--spin", 5e-5, "--out", tmp_path
    )
    assert summary["real_time"]["overruns"] >= summary["frames"]
    assert summary["sensors"]["mapper"]["used"] == 200
    assert summary["errors"]["attitude"]["rms"] < 30 * ARCSEC
    check_replay(tmp_path, summary)


@pytest.mark.thorough
def test_lost_deliveries_lose_readings_but_not_the_recording(tmp_path):
    faults = 'faults=[{kind="loss",rate=0.1},{kind="duplication",rate=0.1},{kind="corruption",rate=0.1}]'
    summary = flightsw_json("run", "spinner", *SHORT, "--set", faults, "--speed", 300, "--out", tmp_path)
    assert 130 < summary["estimates"] < 195
    assert summary["link"]["resent"] > 0
    check_replay(tmp_path, summary)


@pytest.mark.thorough
def test_a_stalled_flight_computer_counts_missed_frames_and_gives_up_catching_up(tmp_path):
    with (
        serving("udp://127.0.0.1:0", "--core", 4096) as (server, url),
        started(
            "run", "spinner", "--set", "truth.sightings=100000", "--connect", url, "--speed", 500, "--out", tmp_path
        ) as ground,
    ):
        assert "cannot pin the flight computer to core 4096" in next(
            line for line in server.stderr if "warning" in line
        )
        wait_until(lambda: has_frames(tmp_path))
        server.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        server.send_signal(signal.SIGCONT)
        saved = (tmp_path / "packets.ccsds").stat().st_size
        wait_until(lambda: (tmp_path / "packets.ccsds").stat().st_size > saved + 100_000)
        ground.send_signal(signal.SIGINT)
        ground.wait(PATIENCE)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "interrupted"
    assert min(summary["real_time"]["missed"], summary["real_time"]["slips"]) >= 1
    assert flightsw_json("replay", tmp_path)["identical"]


@pytest.mark.thorough
def test_the_python_loop_serves_where_there_is_no_compiled_one(tmp_path):
    with serving("tcp://127.0.0.1:0", NUMBA_DISABLE_JIT="1") as (_, url):
        summary = flightsw_json("run", "spinner", "--set", "truth.sightings=10", "--connect", url, "--speed", 50)
    assert summary["sensors"]["mapper"]["used"] == 10


@pytest.mark.thorough
def test_a_closed_loop_runs_in_real_time(tmp_path):
    summary = flightsw_json(
        "run", "lst", "--set", "duration=20", "--set", "score.start=15", "--speed", 10, "--out", tmp_path
    )
    assert summary["frames"] == 201
    assert np.isfinite(summary["pointing"]["rms"])
    check_replay(tmp_path, summary)


@pytest.mark.parametrize(
    ("flags", "message"),
    [(("--realtime", "--link", "direct"), "needs a second process"), (("--speed", 1e6), "can be at most 50000")],
)
def test_what_cannot_keep_time_is_refused(flags, message):
    assert message in flightsw("run", "spinner", *flags, status=2).stderr


@pytest.mark.parametrize(("name", "speed", "duration"), [("spinner", 300, 400), ("lst", 30, 20)])
def test_commands_on_a_lossy_link_are_carried_out_once_each_and_in_order(tmp_path, name, speed, duration):
    commands = ",".join(f'{{at={duration * k / 100},command="no-op"}}' for k in range(0, 60, 3))
    faults = ",".join(f'{{kind="{kind}",rate=0.25}}' for kind in ("loss", "duplication", "reordering"))
    settings = (f"commands=[{commands}]", f"faults=[{faults}]", f"duration={duration}", "score.start=0")
    summary = flightsw_json("run", name, *(f"--set={s}" for s in settings), "--speed", speed, "--out", tmp_path)
    packets = split_packets((tmp_path / "packets.ccsds").read_bytes(), load_scenario(name).load.packets)
    assert packets["acknowledgement"]["token"].tolist() == list(range(20))
    assert summary["commands"] == {"carried_out": 20, "refused": 0, "unanswered": 0}
    check_replay(tmp_path, summary)
