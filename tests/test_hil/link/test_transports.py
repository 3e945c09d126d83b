"""Streams, datagrams and serial ports under conditions that an ordinary run does not meet."""

import contextlib
import errno
import os
import resource
import socket
import tty

import numpy as np
import pytest
from helpers import PATIENCE
from recorded import recorded
from serving import serving
from spacepackets.ccsds.spacepacket import PacketType, SpacePacketHeader

import hil
from flightsw.protocol.commands import TABLE_LOAD
from flightsw.protocol.packets import AGAIN, DONE, TICK
from ground import InputError
from ground.telemetry.packets import decode, encode, with_crc
from hil.link.address import parse_address
from hil.link.ground_end import SocketLink
from hil.link.messages import LARGEST_MESSAGE, Deframer, Scanner
from hil.link.opening import hello
from hil.link.raw_socket import AVAILABLE, socket_write
from hil.link.serial_line import SYNC_MARKER
from hil.link.transport import connect, listen

IDLE = bytes(SpacePacketHeader(PacketType.TM, apid=2047, seq_count=5, data_len=39).pack()) + bytes(range(40))
LOAD = encode(TABLE_LOAD)


@pytest.fixture(scope="module")
def scanner():
    return Scanner(recorded("spinner")[0].load, uplink=True)


@contextlib.contextmanager
def joined(scheme, scanner):
    """A listener, a connection to it, and the sender as the listener knows it."""
    with (
        contextlib.closing(listen(parse_address(f"{scheme}://127.0.0.1:0"), scanner)) as listener,
        contextlib.closing(connect(listener.address, scanner, PATIENCE)) as connection,
    ):
        connection.send(encode(TICK))
        sender, message = listener.receive(PATIENCE) or listener.receive(PATIENCE)
        assert message == encode(TICK)
        yield listener, connection, sender


@contextlib.contextmanager
def pseudo_terminal():
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    try:
        yield ours, parse_address(f"serial://{os.ttyname(theirs)}")
    finally:
        os.close(ours), os.close(theirs)


def messages(scanner, stream, piece, marker=b""):
    deframer, found = Deframer(scanner, marker), []
    for at in range(0, len(stream), piece):
        deframer.feed(stream[at : at + piece])
        found += iter(deframer.next_message, None)
    return found


def spoilt(packet):
    return packet[:-1] + bytes([packet[-1] ^ 1])


@pytest.mark.parametrize("piece", [1, 1000])
@pytest.mark.parametrize(
    "damaged",
    [
        LOAD + LOAD + encode(TICK, packets=1),
        spoilt(LOAD) + LOAD + encode(TICK, packets=1),
        LOAD + b"\xff" + LOAD[1:] + encode(TICK, packets=0),
        spoilt(encode(TABLE_LOAD, content=list(encode(TICK).ljust(48)))) + encode(TICK, packets=1),
    ],
    ids=["miscounted", "bad-crc", "bad-header", "tick-as-data"],
)
def test_no_part_of_a_damaged_frame_is_taken_from_a_stream(scanner, damaged, piece):
    sound = LOAD + encode(TICK, frame=1, packets=1)
    found = messages(scanner, damaged + sound, piece)
    assert list(filter(None, found)) == [sound]


@pytest.mark.parametrize("piece", [1, 1000])
@pytest.mark.parametrize("marker", [b"", SYNC_MARKER])
def test_idle_packets_in_a_stream_are_neither_kept_nor_damage(scanner, marker, piece):
    tick = encode(TICK, packets=1)
    stream = (marker + IDLE + marker + IDLE + LOAD + IDLE + IDLE + tick) * 2
    assert messages(scanner, stream, piece, marker) == [LOAD + tick] * 2


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_a_server_passes_over_idle_packets_and_refuses_segments(scheme):
    scenario, pairs = recorded("spinner")
    with serving(f"{scheme}://127.0.0.1:0") as (_, url):
        down = Scanner(scenario.load, uplink=False)
        with contextlib.closing(connect(parse_address(url), down, PATIENCE)) as connection:
            connection.send(hello(scenario.load))
            connection.receive(PATIENCE)
            for frame, reply in pairs[:20]:
                connection.send(IDLE)
                connection.send(IDLE + frame[: -TICK.size] + IDLE + frame[-TICK.size :] + IDLE)
                assert connection.receive(PATIENCE) == reply
            tick = encode(TICK, frame=20)
            connection.send(with_crc(tick[:2] + b"\x40" + tick[3:-2]))
            assert connection.receive(PATIENCE) == encode(AGAIN, frame=19)


@pytest.mark.parametrize(("flags", "rejected"), [(0x00, 1), (0x40, 1), (0x80, 1), (0xC0, 0)])
def test_the_flight_code_passes_over_idle_packets_and_rejects_segments(flags, rejected):
    frame = IDLE + with_crc(LOAD[:2] + bytes([flags]) + LOAD[3:-2]) + encode(TICK, packets=1)
    assert decode(DONE, hil.boot(recorded("spinner")[0]).step(frame))["rejected"] == rejected


@pytest.mark.parametrize(
    "compiled", [False, pytest.param(True, marks=pytest.mark.skipif(not AVAILABLE, reason="Linux"))]
)
def test_a_full_socket_loses_whole_messages_and_tears_none(scanner, compiled):
    message = LOAD * 700 + encode(TICK, packets=700)
    with joined("tcp", scanner) as (listener, connection, sender):
        sender.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        content = np.frombuffer(bytearray(message), np.uint8)
        for _ in range(200):
            if not (compiled and listener.run_compiled(lambda raw: socket_write(raw[0], content), sender)):
                listener.send(sender, message)
        received = b""
        connection.socket.settimeout(0.3)
        with contextlib.suppress(TimeoutError):
            for _ in range(100_000):
                listener.receive(0.0)
                received += connection.socket.recv(1 << 20)
    count = len(received) // len(message)
    assert 0 < count < 200
    assert received == message * count


@pytest.fixture
def high_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 2048:
        pytest.skip("this system allows too few open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    held = [os.open(os.devnull, os.O_RDONLY) for _ in range(1030)]
    yield
    for descriptor in held:
        os.close(descriptor)
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_sockets_work_with_descriptors_above_1023(scanner, high_descriptors, scheme):
    with joined(scheme, scanner) as (listener, connection, sender):
        assert connection.receive(0.01) is None
        listener.send(sender, encode(TICK, frame=2))
        assert connection.receive(PATIENCE) == encode(TICK, frame=2)


def test_a_serial_port_works_with_descriptors_above_1023(scanner, high_descriptors):
    with pseudo_terminal() as (far_end, address), contextlib.closing(connect(address, scanner, PATIENCE)) as line:
        line.send(encode(TICK))
        os.write(far_end, os.read(far_end, 100))
        assert line.receive(PATIENCE) == encode(TICK)


def test_a_serial_port_has_one_user_at_a_time(scanner):
    with pseudo_terminal() as (_, address):
        with contextlib.closing(listen(address, scanner)), pytest.raises(InputError, match="another program has"):
            SocketLink(recorded("spinner")[0].load, address, 0.1)
        connect(address, scanner, PATIENCE).close()


class BerkeleySocket(socket.socket):
    """As on macOS, where `udp_sendspace` is 9,216 and a datagram larger than the send buffer is an error."""

    room = 9216

    def setsockopt(self, level, option, value):
        if (level, option) == (socket.SOL_SOCKET, socket.SO_SNDBUF):
            self.room = value
        super().setsockopt(level, option, value)

    def sendto(self, data, address):
        if len(data) > self.room:
            raise OSError(errno.EMSGSIZE, "Message too long")
        return super().sendto(data, address)


def test_the_largest_datagram_is_sent_where_the_send_buffer_limits_it(scanner, monkeypatch):
    monkeypatch.setattr(socket, "socket", BerkeleySocket)
    with joined("udp", scanner) as (listener, connection, sender):
        listener.send(sender, bytes(LARGEST_MESSAGE))
        assert connection.receive(1.0) == bytes(LARGEST_MESSAGE)
