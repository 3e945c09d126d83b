import binascii

import numpy as np
import pytest
from bench import GYRO, RATE, SUN_SENSOR, TRACKER, Bench, attitude, frame_bytes, readings
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from flightsw.core.bus import EVENT_BURST
from flightsw.devices import AttitudeSensor, Gyro, VectorSensor
from flightsw.devices.single_axis import SCALAR
from flightsw.protocol import packets
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.commands import DUMP
from flightsw.protocol.crc import crc16
from ground.telemetry.packets import encode, split_packets, with_crc

SOUND = encode(Gyro.packet, 10 * 10**9, rate=(1, 2, 3))


@given(st.binary(max_size=100))
def test_the_crc_is_ccitt_false(content):
    assert crc16(np.frombuffer(b"xy" + content, np.uint8), 2, 2 + len(content)) == binascii.crc_hqx(content, 0xFFFF)


def test_the_crc_is_right_at_every_length_whichever_way_it_is_worked_out():
    data = np.random.default_rng(0).integers(0, 256, 700).astype(np.uint8)
    # The tables serve an array with gaps, and any processor that cannot multiply without carries.
    for array in (data, data[::2]):
        expected = [binascii.crc_hqx(array[3:stop].tobytes(), 0xFFFF) for stop in range(3, 350)]
        assert [crc16(array, 3, stop) for stop in range(3, 350)] == expected


def events(reply):
    return [(Event(row["code"]), Reason(row["reason"])) for row in reply["event"]]


@pytest.mark.parametrize(
    ("bad", "event", "reason"),
    [
        (SOUND[:-1] + bytes([SOUND[-1] ^ 1]), Event.PACKET_REJECTED, Reason.BAD_CRC),
        (with_crc(b"\x18\x0f" + SOUND[2:-2]), Event.PACKET_REJECTED, Reason.FOREIGN),
        (encode(packets.DONE), Event.PACKET_REJECTED, Reason.FOREIGN),
        (encode(packets.HELLO), Event.PACKET_REJECTED, Reason.FOREIGN),
        (with_crc(SOUND[:5] + bytes([SOUND[5] - 1]) + SOUND[6:-3]), Event.PACKET_REJECTED, Reason.WRONG_LENGTH),
        ((Gyro.packet, {"sensor": 7}), Event.READING_REJECTED, Reason.UNKNOWN_SENSOR),
        ((Gyro.packet, {"sensor": 255}), Event.READING_REJECTED, Reason.UNKNOWN_SENSOR),
        ((Gyro.packet, {"sensor": TRACKER}), Event.READING_REJECTED, Reason.UNKNOWN_SENSOR),
        ((Gyro.packet, {"rate": np.nan}), Event.READING_REJECTED, Reason.NOT_FINITE),
        ((Gyro.packet, {"rate": 1e200}), Event.READING_REJECTED, Reason.NOT_FINITE),
        ((Gyro.packet, {"time_ns": 11 * 10**9}), Event.READING_REJECTED, Reason.BAD_TIME),
        ((Gyro.packet, {"time_ns": -(2**63)}), Event.READING_REJECTED, Reason.BAD_TIME),
        ((AttitudeSensor.packet, {"sensor": TRACKER, "q": 0.4}), Event.READING_REJECTED, Reason.OUT_OF_RANGE),
        ((VectorSensor.packet, {"sensor": SUN_SENSOR}), Event.READING_REJECTED, Reason.OUT_OF_RANGE),
    ],
)
def test_what_fails_a_check_is_counted_and_changes_nothing_else(bad, event, reason):
    clean, troubled = Bench(), Bench()
    clean.fly(10), troubled.fly(10)
    expected, reply = clean.frame(*readings(10)), troubled.frame(bad, *readings(10))
    assert (events(reply), reply["done"]["rejected"][0]) == ([(event, reason)], 1)
    assert reply["mekf_telemetry"].tobytes() == expected["mekf_telemetry"].tobytes()
    assert troubled.fly(5)["mekf_telemetry"].tobytes() == clean.fly(5)["mekf_telemetry"].tobytes()


def test_events_are_throttled_and_their_count_is_not():
    bench = Bench()
    replies = [bench.frame(*[(Gyro.packet, {"sensor": 7})] * 3) for _ in range(101)]
    assert sum(len(reply["event"]) for reply in replies) == EVENT_BURST + 1
    assert replies[-1]["housekeeping"]["events"][0][Event.READING_REJECTED] == 303


def test_readings_are_taken_in_time_order_whatever_order_they_come_in():
    def timed(t):
        return [(packet, {**fields, "time_ns": round(t * 1e9)}) for packet, fields in readings(t)]

    forward, backward = Bench(), Bench()
    forward.fly(10), backward.fly(10)
    expected = forward.frame(*timed(9.25), *timed(9.5), *timed(10))
    reply = backward.frame(*timed(10), *timed(9.25), *timed(9.5))
    assert reply["mekf_telemetry"].tobytes() == expected["mekf_telemetry"].tobytes()


@pytest.mark.parametrize("number", [5, 5000])
def test_a_jump_in_time_restarts_the_estimator(number):
    bench = Bench()
    bench.fly(10)
    bench.number = number - 1
    assert events(bench.fly(1))[:2] == [(Event.TIME_JUMP, Reason.NONE), (Event.RESTARTED, Reason.GAP)]
    q = bench.fly(5)["mekf_telemetry"]["q"][0].astype(float)
    assert (Rotation.from_quat(q).inv() * attitude(number + 5)).magnitude() < 1e-6


def test_a_frame_without_a_tick_is_still_answered():
    bench = Bench()
    bench.fly(3)
    reply = split_packets(bench.computer.step(b"\x18"), bench.load.packets)
    assert events(reply) == [(Event.PACKET_REJECTED, Reason.TRUNCATED), (Event.PACKET_REJECTED, Reason.NO_TICK)]
    assert reply["done"]["frame"][0] == 3


def test_a_flood_fills_every_queue_and_is_counted_and_survived():
    bench = Bench()
    bench.fly(3)
    for number in range(3, 100):
        gyros = [(Gyro.packet, {"sensor": GYRO, "rate": RATE})] * 61
        scalars = [(SCALAR, {})] * 100
        bench.computer.step(frame_bytes(number, *(gyros if number % 10 else scalars)))
    bench.number = 99
    totals = bench.fly(1)["housekeeping"][0]
    assert totals["readings_lost"] > 500
    assert totals["rejected"] == 900
    assert totals["accepted"] == 100 + 1 + 4 * 3 + 88 * 61
    q = bench.fly(20)["mekf_telemetry"]["q"][0].astype(float)
    assert (Rotation.from_quat(q).inv() * attitude(120)).magnitude() < 1e-6


def test_a_full_downlink_drops_packets_and_says_so():
    bench = Bench()
    bench.fly(3)
    reply = bench.frame((DUMP, {"length": 2500}), readings(3)[0], *[readings(3)[2]] * 40)
    assert reply["done"]["frame"][0] == 3
    bench.number = 99
    assert bench.fly(1)["housekeeping"]["downlink_dropped"][0] > 0
