"""Many frames in flight: the same bytes whatever the link does to them, and with peers that know of no window."""

import contextlib
import itertools
import socket
import struct
import threading

import numpy as np
import pytest
from helpers import PATIENCE
from recorded import recorded
from serving import serving

import hil
from flightsw.protocol.packets import AGAIN, BYE, FAREWELL, HELLO
from ground import RunError, load_scenario
from ground.telemetry.packets import decode, encode, with_crc
from hil.link.address import parse_address
from hil.link.faulty import FaultyConnection
from hil.link.messages import Scanner
from hil.link.opening import Window, hello, welcome
from hil.link.window import WindowLink, window_to


@pytest.fixture(scope="module", params=["udp", "tcp"])
def address(request):
    with serving(f"{request.param}://127.0.0.1:0") as (_, url):
        yield parse_address(url)


def posted(link, pairs):
    frames = np.frombuffer(bytearray(b"".join(frame for frame, _ in pairs)), np.uint8)
    return b"".join(link.post_many(range(len(pairs)), frames, lambda: None))


class Counted(FaultyConnection):
    sends = 0

    def send(self, message):
        self.sends += 1
        super().send(message)


@pytest.mark.parametrize(
    ("rate", "window"), [(0.0, Window(512, 60_000)), (0.05, Window(64, 60_000)), (0.05, Window(9, 300))]
)
def test_trains_that_are_lost_repeated_reordered_and_damaged_change_nothing(address, rate, window):
    scenario, pairs = recorded("spinner")
    kinds = ("loss", "duplication", "reordering", "corruption")
    faults = load_scenario("spinner", {"faults": [{"kind": kind, "rate": rate} for kind in kinds]}).faults
    link = WindowLink(scenario.load, address, PATIENCE, 0.0, lambda inner: Counted(inner, faults, 1), window)
    pairs = pairs[:300]
    traffic, sends, found = posted(link, pairs), link._connection.sends, link.finish()["link"]
    assert traffic == b"".join(itertools.chain(*pairs))
    assert (link.window, link.opening) == (window.frames, hello(scenario.load) + welcome(scenario.load))
    assert found["resent"] > 0 if rate else sends < len(pairs) / 3


def test_a_client_written_from_the_page_cannot_overtake_a_lost_frame():
    scenario, pairs = recorded("spinner")
    frames, replies = zip(*pairs, strict=True)
    plain = hello(scenario.load)
    with serving("udp://127.0.0.1:0") as (_, url), socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(PATIENCE)
        client.connect(("127.0.0.1", parse_address(url).number))

        def ask(*messages, expected):
            client.send(b"".join(messages))
            heard = b""
            while len(heard) < len(b"".join(expected)):
                heard += client.recv(65_536)
            assert heard == b"".join(expected)

        client.send(with_crc(plain[:6] + b"MANY" + struct.pack(">HH", 4, 60_000) + plain[14:-2]))
        assert int.from_bytes(client.recv(1000)[2:4]) == 0xC000 + 8192 + 4
        ask(frames[0], expected=replies[:1])
        ask(*frames[2:4], expected=[encode(AGAIN, frame=0)])
        ask(
            frames[1],
            frames[2][:-1] + bytes([frames[2][-1] ^ 1]),
            frames[3],
            expected=[replies[1], encode(AGAIN, frame=1)],
        )
        ask(*frames[1:5], expected=replies[1:5])
        # Four replies are stored, so the oldest has gone. An idle packet may stand between frames.
        ask(*frames[:2], bytes.fromhex("07ffc000000000"), *frames[2:6], expected=replies[1:6])
        client.send(encode(BYE))
        assert decode(FAREWELL, client.recv(1000))["frames"] == 6


@contextlib.contextmanager
def one_frame_server(scenario, pairs, grant=None):
    """It answers from a recording, and nothing but single frames. Its welcome has a count of its own."""
    answers, scanner, stop = dict(pairs), Scanner(scenario.load, uplink=True), threading.Event()
    greeting = welcome(scenario.load)
    greeting = with_crc(greeting[:2] + (0xC000 + (grant or 7)).to_bytes(2) + greeting[4:-2])
    fixed = {HELLO.apid: greeting, BYE.apid: encode(FAREWELL)}

    def serve():
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                message, sender = server.recvfrom(65_536)
                if answer := answers.get(message) or fixed.get(scanner.identify(message)[0]):
                    server.sendto(answer, sender)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(0.05)
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield f"udp://127.0.0.1:{server.getsockname()[1]}"
        finally:
            stop.set()
            thread.join(PATIENCE)


def test_a_flight_computer_that_grants_no_window_gets_a_frame_at_a_time():
    scenario, pairs = recorded("spinner")
    with one_frame_server(scenario, pairs) as url:
        assert hil.run(scenario, link=url).summary["frames"] == len(pairs)


def test_silence_names_the_last_frame_that_was_answered():
    scenario, pairs = recorded("spinner")
    with one_frame_server(scenario, pairs[:5], grant=8192 + 8) as url:
        link = WindowLink(scenario.load, parse_address(url), 1.0, 0.0, lambda inner: inner, Window(8, 0))
        with contextlib.closing(link), pytest.raises(RunError, match="stopped after frame 4: no answer in 1 s"):
            posted(link, pairs[:50])


def test_datagrams_that_leave_this_host_fit_ethernet():
    # Nothing is sent: the address is only read.
    assert [window_to(parse_address(f"udp://{host}:1"), 8).size for host in ("192.0.2.1", "127.0.0.1")] == [
        1400,
        60_000,
    ]
