"""Hostile packets and single-bit upsets against whole loads, with bounds checks on.

    NUMBA_BOUNDSCHECK=1 python tests/robustness.py packets|upsets COUNT SCENARIO...

It prints one JSON object of counts for each scenario. A task that goes out of bounds is an error.
"""

import json
import random
import struct
import sys
from collections import Counter

import numba
import numpy as np
from conftest import SHARED_DATA
from recorded import recorded

import hil
from flightsw.core.bus import uplink_bytes
from flightsw.core.computer import internals
from flightsw.jit.calls import RAISED
from flightsw.protocol.codes import Event
from flightsw.protocol.definition import HEADER_BYTES
from flightsw.protocol.packets import DONE
from ground.data.tables import empty_table, length, select
from ground.telemetry.estimates import EstimateReader, state_errors
from ground.telemetry.packets import encode, index_packets, read_only_bytes, split_packets, with_crc
from hil.link.messages import Deframer, Scanner

AWKWARD = [struct.pack(">d", v) for v in (0.0, -1.0, 1e-320, 1e25, -1e300, np.inf, np.nan)] + [
    b"\x80" + bytes(7),
    b"\x7f" + b"\xff" * 7,
]
FRAMES_AFTER_UPSET = 300


def packets_in(stream):
    starts, _, sizes = index_packets(read_only_bytes(stream))
    return [stream[start : start + size] for start, size in zip(starts.tolist(), sizes.tolist(), strict=True)]


def foreign_packets():
    files = [*SHARED_DATA.glob("jpss1/*.DAT1"), *SHARED_DATA.glob("cygnss/*.tlm")]
    return [packets_in(file.read_bytes()) for file in files]


def mutate(packet, draw):
    changed, how = bytearray(packet), draw.randrange(6)
    if how == 0:
        return packet[: draw.randrange(len(packet))]
    if how == 1:
        at = draw.randrange(6, len(packet) - 9)
        changed[at : at + 8] = draw.choice(AWKWARD)
    elif how == 2:
        changed[HEADER_BYTES:-2] = draw.randbytes(len(packet) - HEADER_BYTES - 2)
    elif how == 3:
        changed[draw.randrange(HEADER_BYTES, len(packet) - 2)] = draw.randrange(24)
    else:
        for _ in range(draw.randint(1, 4)):
            changed[draw.randrange(len(packet))] ^= 1 << draw.randrange(8)
    return with_crc(bytes(changed[:-2])) if draw.random() < 0.7 else bytes(changed)


def check_no_task_raised(replies, load):
    events = split_packets(b"".join(replies), load.packets)["event"]
    raised = events[(events["code"] == Event.TASK_FAILED) & (events["value"] == RAISED)]
    assert not len(raised), f"{list(load.tasks)[raised['task'][0]]} went out of bounds"
    return events


def hostile_packets(name, count):
    scenario, pairs = recorded(name)
    load, draw, foreign = scenario.load, random.Random(name), foreign_packets()
    others = [encode(packet) for packet in load.packets.values()]
    frames = [packets_in(frame) for frame, _ in pairs]
    computer, scanner, counts = hil.boot(scenario), Scanner(load, uplink=False), Counter()
    deframer = Deframer(Scanner(load, uplink=True))
    bus = internals(computer)[0][0]
    while counts["packets"] < count:
        computer.reboot()
        replies = []
        # A clean lead-in of any length, so that the packets meet every phase of the estimator.
        clean = draw.randrange(len(frames) // 2)
        for number, frame in enumerate(frames[: clean + 200]):
            sent = list(frame)
            for _ in range(0 if number < clean else draw.randint(1, 8)):
                stream = draw.choice([frame, frame, frame, others, *foreign[: draw.randrange(3)]])
                sent.insert(
                    draw.randrange(len(sent) + 1),
                    mutate(draw.choice(stream), draw) if draw.random() < 0.9 else draw.choice(stream),
                )
                counts["packets"] += 1
            message = b"".join(sent)[: uplink_bytes(load.flight.readings_per_frame)]
            bus.events.sent[Event.TASK_FAILED] = 0
            replies.append(computer.step(message))
            assert scanner.identify(replies[-1])[0] == DONE.apid
            if number % 16 == 0:
                deframer.feed(message)
                while deframer.next_message():
                    pass
        check_no_task_raised(replies, load)
        counts["rejected"] += int(bus.counts.rejected)
    return counts


def last_estimate(load, replies):
    estimates = EstimateReader(load).read(split_packets(b"".join(replies), load.packets), empty_table()).estimates
    return select(estimates, slice(-1, None))


def is_right(estimate, clean):
    """As late as the clean run's, and within 3 of its own sigma of it in every state. NaN is never right."""
    if not length(estimate) or estimate["time_ns"][0] != clean["time_ns"][0]:
        return False
    errors = state_errors(estimate, clean)
    sigmas = {name: estimate[f"sigma_{name}"][0] for name in errors if f"sigma_{name}" in estimate}
    # What the clean run lacks too, as an estimator with no covariance lacks its sigmas, is not asked for.
    finite = all(name in estimate and np.isfinite(estimate[name][0]) for name in clean if np.isfinite(clean[name][0]))
    return finite and not any(abs(errors[name][0]) > 3 * sigma for name, sigma in sigmas.items())


def upsets(name, count):
    scenario, pairs = recorded(name)
    load, draw, counts = scenario.load, random.Random(name), Counter()
    computer, snapshots = hil.boot(scenario), []
    for frame, _ in pairs[:-FRAMES_AFTER_UPSET]:
        computer.step(frame)
        snapshots.append(computer.arena.copy())
    for _ in range(count):
        start, bit = draw.randrange(100, len(snapshots)), draw.randrange(8 * computer.arena.size)
        computer.arena[:] = snapshots[start]
        computer.arena[bit // 8] ^= 1 << bit % 8
        following = pairs[start + 1 : start + 1 + FRAMES_AFTER_UPSET]
        replies, expected = [computer.step(frame) for frame, _ in following], [reply for _, reply in following]
        if replies == expected:
            counts["harmless"] += 1
            continue
        events = check_no_task_raised(replies, load)
        noticed = len(events) > len(split_packets(b"".join(expected), load.packets)["event"])
        right = is_right(last_estimate(load, replies[-40:]), last_estimate(load, expected[-40:]))
        counts[[["silently wrong", "reported but wrong"], ["harmless", "recovered"]][right][noticed]] += 1
    return counts


if __name__ == "__main__":
    assert numba.config.BOUNDSCHECK, "set NUMBA_BOUNDSCHECK=1"
    trial, total, *names = sys.argv[1:]
    print(json.dumps({name: {"packets": hostile_packets, "upsets": upsets}[trial](name, int(total)) for name in names}))
