"""docs/protocol.md is up to date, and clients written from it work."""

import binascii
import re
import socket
import struct
import subprocess

import pytest
from helpers import EXAMPLES, PATIENCE, ROOT, need_programs
from other_tools import script, serving, url_of

from flightsw.protocol.packets import TICK
from ground.telemetry.packets import encode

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


@pytest.mark.thorough
def test_the_c_client_is_detumbled_and_pointed_by_its_wheels_and_coils(client):
    with serving(EXAMPLES / "ground_client_loop.toml", "tcp", "--once") as server:
        done = run(client, "--loop", stdin=server.stdout)
    assert done.returncode == 0, done.stdout + done.stderr
    _, rate, error, momentum = zip(*(map(float, row.split()) for row in done.stdout.splitlines()[1:10]), strict=True)
    # No time is set: coils act only across the field, so the pace is that at which the example's field turns.
    assert min(r for r, held in zip(rate, momentum, strict=True) if not held) < rate[0] / 2, "the coils alone slow it"
    assert error[-1] < 1e-4 and momentum[-1] < momentum[-2] < momentum[-3], "the coils unload the wheels"


def test_the_c_client_notices_a_wrong_estimate(client):
    # It gives the gyro's bias too little room to be found.
    with serving(EXAMPLES / "ground_client.toml", "tcp", "--set", "sensors.gyro.bias_sigma=1e-12") as server:
        done = run(client, url_of(server))
    assert (done.returncode, done.stderr) == (1, "ground_client: the estimate is not the truth\n")


def packet(apid, body, time_ns=0, count=0):
    content = struct.pack(">HHHq", 0x1800 + apid, 0xC000 + count, len(body) + 9, time_ns) + body
    return content + binascii.crc_hqx(content, 0xFFFF).to_bytes(2)


def frame(number, *packets, count=0):
    return b"".join(packets) + packet(0x001, struct.pack(">qHB", number, len(packets), 0), number * 10**8, count)


def no_op(token):
    return packet(0x030, token.to_bytes(2))


def parts(message):
    """The APID and fields of each packet."""
    while message:
        identity, _, length = struct.unpack_from(">HHH", message)
        yield identity & 0x7FF, message[14 : length + 5]
        message = message[length + 7 :]


@pytest.fixture(scope="module")
def port():
    with serving(EXAMPLES / "ground_client.toml", "udp") as server:
        yield int(url_of(server).rpartition(":")[2])


@pytest.fixture
def link(port):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.settimeout(PATIENCE)
        link.connect(("127.0.0.1", port))
        yield link
        link.send(packet(0x003, bytes(8)))
        assert any(next(parts(link.recv(65_507)))[0] == 0x103 for _ in range(10_000))


def ask(link, message):
    link.send(message)
    return link.recv(65_507)


def greet(link, speed):
    """Learn the digests from a refusal, and return the answer to the second hello."""
    refusal = ask(link, packet(0x002, struct.pack(">H12s32sd", 1, b"", b"", speed)))
    assert refusal[68] == 2
    return ask(link, packet(0x002, struct.pack(">H12s32sd", 1, refusal[16:28], b"", speed)))[68]


def test_lockstep_is_as_the_page_says(link):
    assert greet(link, 0.0) == 0
    reply = ask(link, frame(7, no_op(513)))
    assert (0x11A, struct.pack(">HHB", 513, 0x030, 0)) in parts(reply)
    assert ask(link, frame(7, no_op(513))) == reply
    for damaged in (
        frame(9)[:-1] + b"?",
        no_op(1) + frame(9),
        frame(9, packet(0x03E, b"x")),
        frame(9, *[no_op(1)] * 141),
    ):
        assert list(parts(ask(link, damaged))) == [(0x104, (7).to_bytes(8))]
    link.send(frame(6))
    assert list(parts(ask(link, frame(9)))) == [(0x101, struct.pack(">qHHH", 9, 0, 0, 0))]


def test_real_time_is_as_the_page_says(link):
    assert greet(link, 1e9) == 4
    assert greet(link, 2.0) == 0
    for token, count in ((1, 0), (1, 0), (2, 1)):
        link.send(frame(3, no_op(token), count=count))
    frames = []
    while len(frames) < 100 and not any(no_op(2) in consumed for consumed, _ in frames):
        frames.append((link.recv(65_507), link.recv(65_507)))
    for number, (consumed, reply) in enumerate(frames):
        assert [(apid, fields[:8]) for apid, fields in (list(parts(consumed))[-1], list(parts(reply))[-1])] == [
            (0x001, number.to_bytes(8)),
            (0x101, number.to_bytes(8)),
        ]
    commands = [
        (k, fields) for k, (consumed, _) in enumerate(frames) for apid, fields in parts(consumed) if apid == 0x030
    ]
    assert [int.from_bytes(token) for _, token in commands] == [1, 2]
    assert commands[0][0] == 3
    link.send(packet(0x004, struct.pack(">qB", 3, 1)))
    assert any(link.recv(65_507) == frames[3][0] for _ in range(100))
    assert link.recv(65_507) == frames[3][1]
