"""The live panel shows what happened, and no frame waits for it."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ARCSEC, COMMAND, PATIENCE, environment, flightsw
from serving import serving

from ground import load_scenario
from ground.report.panel import Panel
from hil.flying import watch
from hil.flying.runner import Route, fly, make_world
from hil.link.tap import SIZE, TAP, TapReader, open_tap, tap_traffic


def shown(name, settings):
    scenario = load_scenario(name, settings)
    panel = Panel(scenario)

    class Feeder:
        def add(self, batch):
            panel.add(batch.traffic)

    summary = fly(scenario, make_world, Route(), [Feeder()])
    return summary, {label: (text, trouble) for label, text, trouble in panel.lines(("", False))}


def test_the_panel_agrees_with_the_summary_and_names_a_failed_sensor():
    summary, lines = shown("trmm", {"duration": 600, "faults": [{"kind": "stuck", "sensor": "mag", "start": 500}]})
    final, mag = summary["final"], summary["sensors"]["mag"]
    assert lines["time"][0] == "600.0 s, frame 600"
    q = [float(part) for part in lines["attitude"][0].split()[2:]]
    assert q == pytest.approx([final[f"q{axis}"] for axis in "xyzw"], abs=1e-5)
    sigmas = [float(part) * ARCSEC for part in re.findall(r"(\S+) arcsec", lines["sigma"][0])]
    assert sigmas == pytest.approx([final[f"sigma_attitude_{axis}"] for axis in "xyz"], rel=0.01)
    assert lines["mag"] == (f"failed (stuck): {mag['sent']} readings, {mag['rejected']} rejected; last 0.0 s ago", True)
    assert lines["sun"][0].startswith("ok") and not lines["sun"][1]


def test_the_panel_has_the_controllers_mode_and_the_actuators():
    _, lines = shown("cubesat", {"duration": 20})
    assert lines["mode"][0] == "mekf, detumble"
    assert re.fullmatch(r"momentum( \S+){4} N m s", lines["wheels"][0])


def test_a_reader_gets_whole_pieces_round_the_ring_and_counts_what_overtook_it(tmp_path):
    (path := tmp_path / "tap").write_bytes(bytes(TAP.itemsize))
    taps, reader, draw = open_tap(path), TapReader(str(path)), np.random.default_rng(0)

    def write(size):
        piece = draw.integers(256, size=size, dtype=np.uint8)
        tap_traffic(taps, piece[:100], piece[100:])
        return piece.tobytes()

    for _ in range(7):
        assert write(SIZE // 5) + write(777) == reader.read()
    assert reader.unseen == 0
    pieces = [write(SIZE // 5) for _ in range(6)]
    assert (reader.read() == pieces[-1], reader.unseen) == (True, 5 * (SIZE // 5))


def test_a_run_goes_on_while_the_panel_is_stopped(monkeypatch):
    monkeypatch.setattr(watch, "_LAST_PICTURE", 0.0)
    scenario = load_scenario("trmm")
    with contextlib.closing(watch.Watch(scenario)) as stopped:
        stopped.process.send_signal(signal.SIGSTOP)
        for _ in range(1000):
            stopped.say("more than a pipe holds " * 10)
        assert fly(scenario, make_world, Route(), [stopped])["status"] == "complete"
        assert stopped.taps["written"][0] > SIZE // 2
    assert stopped.process.poll() is not None and not Path(stopped.path).exists()


@pytest.mark.thorough
def test_on_a_terminal_it_is_live_and_standard_output_is_untouched():
    ours, theirs = os.openpty()
    words = ["run", "lst", "--set", "duration=5", "--speed", "5", "--watch", "--json"]
    streams = {"stdout": subprocess.PIPE, "stderr": theirs, "env": environment(TERM="xterm", NO_COLOR="1")}
    with subprocess.Popen([*COMMAND, *words], **streams) as process:
        os.close(theirs)
        screen = b""
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):  # noqa: PTH123
            while piece := terminal.read(4096):
                screen += piece
        assert process.communicate(timeout=PATIENCE)[0].startswith(b"{") and process.returncode == 0
    assert re.search(rb"lateness.*worst \S+ [mun]?s; \d+ missed", screen)
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")  # The cursor is back.


@pytest.mark.thorough
def test_a_servers_panel_starts_afresh_with_each_peer():
    with serving("udp://127.0.0.1:0", "--watch") as (server, url):
        for sightings, window in ((50, 64), (30, 1)):
            settings = ("--set", f"truth.sightings={sightings}", "--set", f"link.window={window}")
            flightsw("run", "spinner", "--connect", url, *settings)
        server.send_signal(signal.SIGINT)
        said = server.communicate(timeout=PATIENCE)[1]
    assert server.returncode == 0 and said.count("finished after") == 2
    assert re.findall(r"ok: (\d+) readings", said)[-1] == "30"
