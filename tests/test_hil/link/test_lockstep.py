"""Two real processes, and everything that can go wrong between them."""

import contextlib
import json
import os
import random
import signal
import socket
from pathlib import Path

import numpy as np
import pytest
from cable import noisy_cable
from helpers import PATIENCE, flightsw, flightsw_json, read_csv
from recorded import recorded
from serving import has_frames, serving, started, wait_until

import hil
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import HELLO, WELCOME
from ground import InputError, RunError, load_scenario
from ground.telemetry.packets import decode, encode
from hil.link.address import parse_address
from hil.link.ground_end import SocketLink
from hil.link.messages import Deframer, Scanner
from hil.link.serial_line import SYNC_MARKER

FAULTS = (
    "faults=[" + ",".join(f'{{kind="{k}",rate=0.1}}' for k in ("loss", "duplication", "reordering", "corruption")) + "]"
)
ENDLESS = ("--set", "truth.sightings=10000000")
SCHEMES = ["udp", "tcp"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    flightsw("run", "spinner", "--link", "direct", "--out", folder)
    return folder


def same_files(first, second, names=("estimates.csv", "packets.ccsds")):
    return all((first / name).read_bytes() == (second / name).read_bytes() for name in names)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_link_gives_the_same_bytes(clean, tmp_path, scheme):
    assert flightsw_json("run", "spinner", "--link", scheme, "--out", tmp_path)["frame_time"]["median"] > 0
    assert same_files(clean, tmp_path)


def test_estimate_on_the_runs_own_log_gives_the_same_bytes(clean, tmp_path):
    flightsw("estimate", "spinner", clean / "sensors.csv", "--out", tmp_path)
    assert same_files(clean, tmp_path)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_link_faults_change_nothing(clean, tmp_path, scheme):
    link = flightsw_json("run", "spinner", "--link", scheme, "--set", FAULTS, "--out", tmp_path)["link"]
    assert min(link["resent"], link["repeated"], link["damaged"]) > 30
    assert same_files(clean, tmp_path)


@pytest.mark.slow
def test_a_serial_line_with_faults_and_noise_changes_nothing(clean, tmp_path):
    with noisy_cable() as (flight, ground), serving(flight):
        flightsw("run", "spinner", "--connect", ground, "--set", FAULTS, "--out", tmp_path)
    assert same_files(clean, tmp_path)


@pytest.mark.parametrize("marker", [b"", SYNC_MARKER])
def test_a_stream_is_cut_into_its_messages_however_it_arrives(marker):
    scenario, pairs = recorded("spinner")
    draw, frames = random.Random(1), [frame for frame, _ in pairs[:200]]
    stream = b"".join(draw.randbytes(draw.choice([0, 0, 7])) + marker + frame for frame in frames)
    deframer, found, at = Deframer(Scanner(scenario.load, uplink=True), marker), [], 0
    while at < len(stream):
        size = draw.randint(1, 60)
        deframer.feed(stream[at : (at := at + size)])
        found += filter(None, iter(deframer.next_message, None))
    assert found == frames


@pytest.mark.parametrize("scheme", SCHEMES)
def test_strangers_cannot_disturb_a_run_and_mismatches_are_named(scheme):
    scenario, pairs = recorded("spinner")
    with serving(f"{scheme}://127.0.0.1:0") as (_, url):
        address = parse_address(url)
        with pytest.raises(InputError, match="has the estimator 'window', not 'ekf'"):
            SocketLink(load_scenario("spinner", estimator="ekf").load, address, PATIENCE)
        with pytest.raises(InputError, match="has other sensors"):
            SocketLink(load_scenario("spinner", {"sensors.mapper.noise": 1.0}).load, address, PATIENCE)
        with socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM) as stranger:
            stranger.settimeout(PATIENCE)
            stranger.connect((address.place, address.number))
            stranger.send(encode(HELLO, version=99))
            assert decode(WELCOME, stranger.recv(1000))["answer"] == Answer.WRONG_VERSION
            link = SocketLink(scenario.load, address, PATIENCE)
            for number, (frame, reply) in enumerate(pairs[:100]):
                stranger.send(pairs[number + 5][0] if number % 2 else os.urandom(50))
                assert link.exchange(number, frame)[1] == reply
                if number == 50:
                    assert link.exchange(number, frame)[1] == reply
                    with pytest.raises(RunError, match="busy with another peer"):
                        SocketLink(scenario.load, address, PATIENCE)
            assert link.finish()["link"]["damaged"] == 0
        again = hil.run(load_scenario("spinner"), link=url)
    np.testing.assert_array_equal(again.estimates["qw"], hil.run(load_scenario("spinner")).estimates["qw"])


@pytest.mark.parametrize(
    ("scheme", "ending"), [("udp", signal.SIGKILL), ("tcp", signal.SIGKILL), ("udp", signal.SIGSTOP)]
)
@pytest.mark.thorough
def test_a_flight_computer_that_dies_is_named_and_the_results_are_kept(tmp_path, scheme, ending):
    with (
        serving(f"{scheme}://127.0.0.1:0") as (server, url),
        started("run", "spinner", *ENDLESS, "--set", "link.timeout=3", "--connect", url, "--out", tmp_path) as ground,
    ):
        wait_until(lambda: has_frames(tmp_path))
        server.send_signal(ending)
        message = ground.communicate(timeout=PATIENCE)[1].splitlines()[-1]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (ground.returncode, summary["status"]) == (1, "failed")
    assert message.startswith(f"flightsw: the flight computer at {url} stopped after frame {summary['frames'] - 1}: ")
    assert len(read_csv(tmp_path / "estimates.csv")["t"]) == summary["estimates"] > 0


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.thorough
def test_a_ground_that_dies_is_named_and_the_server_listens_again(scheme):
    scenario, pairs = recorded("spinner")
    with serving(f"{scheme}://127.0.0.1:0", "--set", "link.timeout=2") as (server, url):
        for _ in range(2):
            with contextlib.closing(SocketLink(scenario.load, parse_address(url), PATIENCE)) as link:
                assert [link.exchange(k, pairs[k][0]) for k in range(8)] == pairs[:8]
            line = next(line for line in server.stderr if "stopped" in line)
            assert line.startswith(f"the ground at {scheme}://127.0.0.1:")
            assert "after frame 7" in line
            assert line.endswith("listening again\n")


def alive(process_id):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it finds the child process through /proc")
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_no_orphan_is_left_and_what_was_saved_replays(tmp_path, ending):
    with started("run", "spinner", *ENDLESS, "--out", tmp_path) as ground:
        wait_until(lambda: has_frames(tmp_path))
        (child,) = (p.parent.name for p in Path("/proc").glob("[0-9]*/stat") if _parent_of(p) == ground.pid)
        ground.send_signal(ending)
        ground.wait(PATIENCE)
        wait_until(lambda: not alive(child))
    status = json.loads((tmp_path / "summary.json").read_text())["status"]
    assert (status, (tmp_path / "estimates.csv").exists()) == (
        ("interrupted", True) if ending == signal.SIGINT else ("incomplete", False)
    )
    assert flightsw_json("replay", tmp_path)["frames"] > 0


def _parent_of(stat):
    with contextlib.suppress(OSError):
        return int(stat.read_text().rpartition(")")[2].split()[1])


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_a_port_in_use_and_a_silent_port_each_get_one_line(kind):
    with socket.socket(type=kind) as taken:
        taken.bind(("127.0.0.1", 0))
        url = f"{'udp' if kind == socket.SOCK_DGRAM else 'tcp'}://127.0.0.1:{taken.getsockname()[1]}"
        assert (
            flightsw("serve", "spinner", "--listen", url, status=2).stderr
            == f"flightsw: cannot listen on {url}: Address already in use\n"
        )
        with pytest.raises(RunError, match=f"no flight computer answers at {url}"):
            hil.run(load_scenario("spinner", {"link.timeout": 0.3}), link=url)


def test_listening_beyond_loopback_needs_a_named_peer():
    # The check comes before any socket is made, so nothing listens.
    assert "--allow HOST" in flightsw("serve", "spinner", "--listen", "udp://0.0.0.0:0", status=2).stderr


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_host_that_is_not_allowed_gets_no_answer(scheme):
    with (
        serving(f"{scheme}://127.0.0.1:0", "--allow", "127.0.0.2") as (_, url),
        pytest.raises(RunError, match="no flight"),
    ):
        SocketLink(load_scenario("spinner").load, parse_address(url), 0.5)


@pytest.mark.parametrize(
    "url", ["udp://127.0.0.1", "http://127.0.0.1:1", "udp://127.0.0.1:99999", "serial://", "serial:///dev/null?x=1"]
)
def test_a_malformed_address_is_refused(url):
    with pytest.raises(InputError, match="not a link address"):
        parse_address(url)
