"""docs/protocol.md is up to date, and a client written from it works."""

import re
import subprocess

import pytest
from helpers import EXAMPLES, PATIENCE, ROOT, need_programs
from other_tools import script, serving, url_of

from flightsw.protocol.packets import TICK
from ground.packets import encode

PAGE = (ROOT / "docs" / "protocol.md").read_text("utf-8")


def test_the_packet_tables_are_up_to_date():
    assert script("docs/update_protocol.py").updated_page() == PAGE, "run: python docs/update_protocol.py"


def test_the_worked_packet_is_right():
    shown = re.search(r"^    (1801 [0-9a-f ]+)$", PAGE, re.MULTILINE)[1]
    assert bytes.fromhex(shown) == encode(TICK, 300_000_000, 3, frame=3, packets=2)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    need_programs("cc")
    program = tmp_path_factory.mktemp("c") / "ground_client"
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *flags, "-o", program, EXAMPLES / "ground_client.c", "-lm"], check=True, timeout=PATIENCE)
    return program


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_the_c_client_flies_a_session(client, scheme):
    with serving(EXAMPLES / "ground_client.toml", scheme, "--once") as server:
        done = run(client, stdin=server.stdout)
        assert done.returncode == 0, done.stdout + done.stderr
        assert server.wait(PATIENCE) == 0
    found = {row[0]: float(row[1]) for row in map(str.split, done.stdout.splitlines()[1:8])}
    assert (found["qz"], found["bias_y"]) == pytest.approx((0.856777, -2e-4), rel=1e-4)


def test_the_c_client_notices_a_wrong_estimate(client):
    with serving(EXAMPLES / "ground_client.toml", "tcp", "--set", "sensors.tracker.mount=[0.6,0,0,0.8]") as server:
        done = run(client, url_of(server))
    assert done.returncode == 1
    assert done.stderr.startswith("ground_client: ")
    assert "connect" not in done.stderr
