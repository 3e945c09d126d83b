"""A client written from release 1's protocol page alone.

It flies ground_client.toml at the URL that it is given, and prints the last attitude.
"""

import binascii
import socket
import struct
import sys

# By the page, a reply in which one of these has another size is damaged.
SIZES = {0x101: 30, 0x102: 79, 0x103: 120, 0x104: 24, 0x110: 31, 0x111: 47, 0x112: 157, 0x11A: 21, 0x11B: 149}
MEKF_BYTES, ACCEPTED, WRONG_LOAD = 264, 0, 2

link = socket.socket(type=socket.SOCK_DGRAM)
link.settimeout(600)
link.connect(("127.0.0.1", int(sys.argv[1].rpartition(":")[2])))


def packet(apid, body, time_ns=0):
    content = struct.pack(">HHHq", 0x1800 + apid, 0xC000, len(body) + 9, time_ns) + body
    return content + binascii.crc_hqx(content, 0xFFFF).to_bytes(2)


def ask(message):
    link.send(message)
    reply, found = link.recv(65_507), {}
    while reply:
        identity, _, length = struct.unpack_from(">HHH", reply)
        found[identity - 0x800], reply = reply[: length + 7], reply[length + 7 :]
    assert all(binascii.crc_hqx(content, 0xFFFF) == 0 for content in found.values())
    assert all(len(content) == SIZES[apid] for apid, content in found.items() if apid in SIZES)
    return found


def hello(digests):
    return ask(packet(0x002, struct.pack(">H12s32sd", 1, digests, b"", 0.0)))[0x102]


refusal = hello(b"")
assert (refusal[14:16], refusal[68]) == (b"\0\1", WRONG_LOAD)
welcome = hello(refusal[16:28])
assert welcome[68] == ACCEPTED
period_ns = int.from_bytes(welcome[69:77])
for frame in range(5, 205):
    now = frame * period_ns
    packets = [
        packet(0x010, struct.pack(">B3d", 0, 0, 0, 0), now),
        packet(0x013, struct.pack(">B4d", 1, 0.1, -0.5, 0.7, 0.5), now),
        packet(0x030, frame.to_bytes(2)),
    ]
    message = b"".join(packets) + packet(0x001, struct.pack(">qHB", frame, len(packets), 1), now)
    reply = ask(message)
    assert ask(message) == reply
    assert reply[0x11A][14:19] == struct.pack(">HHB", frame, 0x030, 0)
    assert struct.unpack_from(">qxxHH", reply[0x101], 14)[::2] == (frame, 0)
assert list(ask(message[:-1] + bytes([message[-1] ^ 1]))) == [0x104]
estimate = reply[0x120 + reply[0x112][22]]
assert len(estimate) == MEKF_BYTES
assert int.from_bytes(ask(packet(0x003, frame.to_bytes(8)))[0x103][14:22]) == 200
print(*(f"{value:.6f}" for value in struct.unpack_from(">4d", estimate, 14)))
