"""Attitude ephemeris messages, and recorded packets with their XTCE."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ground.data.errors import InputError
from ground.logs.ephemeris import attitude_ephemeris
from ground.logs.reader import read_logs
from ground.scenario import load_scenario
from ground.telemetry.packets import encode
from ground.telemetry.xtce import xtce

Q = Rotation.from_rotvec([[0.4, -1.1, 2.0], [0.5, -1.0, 2.1], [0.6, -0.9, 2.2], [0.7, -0.8, 2.3]]).as_quat()
MESSAGE = """CCSDS_AEM_VERS = 1.0
META_START
REF_FRAME_A = {}
REF_FRAME_B = {}
ATTITUDE_DIR = {}
TIME_SYSTEM = GPS
ATTITUDE_TYPE = QUATERNION/RATE
QUATERNION_TYPE = FIRST
META_STOP
DATA_START
COMMENT a = b
2020-229T12:00:19.5 {} 0.1 0.2 0.3
DATA_STOP
"""


@pytest.mark.parametrize(
    ("frames", "inverse"),
    [("EME2000 SC_BODY_1 A2B", False), ("ICRF SC_BODY_1 B2A", True), ("SC_BODY_1 GCRF A2B", True)],
)
def test_a_message_is_the_reading_of_the_only_attitude_sensor(read, frames, inverse):
    turn = Rotation.from_quat(Q[0])
    numbers = (turn.inv() if inverse else turn).as_quat(scalar_first=True)
    channel = read(MESSAGE.format(*frames.split(), " ".join(map(str, numbers)))).channels["st"]
    assert channel.time_ns.tolist() == [1_500_000_000]
    assert Rotation.from_quat(channel.values[0]).approx_equal(turn, atol=1e-14)


def test_a_message_in_a_frame_that_we_do_not_know_is_refused(read):
    with pytest.raises(InputError, match="relates TOD and SC_BODY_1"):
        read(MESSAGE.format("TOD", "SC_BODY_1", "A2B", "1 0 0 0"))


def test_results_go_out_as_a_message_that_another_library_reads_and_come_back(tmp_path, scenario_with, read):
    import ccsds_ndm

    scenario, times = scenario_with({"epoch": datetime(2016, 12, 31, 23, 59, tzinfo=UTC)}), [59.5, 60.5, 61.5, 1000]
    (tmp_path / "scenario.toml").write_text(scenario.toml())
    (tmp_path / "summary.json").write_text(json.dumps({"leap_seconds": ["2017-01-01"]}))
    np.savetxt(tmp_path / "estimates.csv", np.column_stack([times, Q]), delimiter=",", header="t,qx,qy,qz,qw")
    text = "\n".join(attitude_ephemeris(tmp_path)) + "\n"
    assert "2016-12-31T23:59:60.5" in text
    theirs = ccsds_ndm.from_str(text)
    assert len(theirs.segments) == 2
    for form in (text, theirs.to_str("xml")):
        channel = read(form, scenario=scenario).channels["st"]
        assert (channel.time_ns / 1e9).tolist() == times
        np.testing.assert_allclose(channel.values, Q, atol=1e-14)


def test_packets_are_decoded_by_the_xtce_beside_them(tmp_path, scenario_with):
    mapping = {"time": {"column": "TIME_NS"}, "sensors": {"gyro": {"columns": [f"gyro_rate_{a}" for a in "xyz"]}}}
    scenario = scenario_with({"log": mapping})
    packets = [encode(scenario.sensors["gyro"].packet, t * 10**9, rate=(t, 2, 3)) for t in (1, 2, 3)]
    (folder := tmp_path / "pass").mkdir()
    (folder / "dictionary.xml").write_text(xtce(scenario))
    (folder / "pass.bin").write_bytes(packets[0] + b"\x07\xff\xc0\0\0\1ab" + packets[1] + packets[2][:-5])
    log = read_logs([folder], scenario)
    assert log.channels["gyro"].time_ns.tolist() == [10**9, 2 * 10**9]
    assert log.channels["gyro"].values.tolist() == [[1, 2, 3], [2, 2, 3]]
    assert "1 packet that" in log.findings["notes"][0]
    assert "cut off" in log.findings["notes"][0]


def test_jpss1_points_at_the_nadir(data, tmp_path):
    def time(number):
        return f'{{ column = ["ADAET{number}DAY", "ADAET{number}MS", "ADAET{number}US"], origin = 1958-01-01 }}'

    (tmp_path / "jpss.toml").write_text(f"""
        epoch = 2021-04-08T23:59:00Z
        sensors.st = {{ kind = "attitude", noise = 1e-5 }}
        estimators.gyroless = {{}}
        [log.sensors]
        st = {{ columns = ["ADCFAQ1", "ADCFAQ2", "ADCFAQ3", "ADCFAQ4"], time = {time(2)} }}
        position = {{ columns = ["ADGPSPOSX", "ADGPSPOSY", "ADGPSPOSZ"], frame = "earth-fixed", time = {time(1)} }}
    """)
    log = read_logs([data / "jpss1"], load_scenario(tmp_path / "jpss.toml"))
    down = Rotation.from_quat(log.channels["st"].values).apply([0, 0, 1])
    cosines = -(down * log.positions.values).sum(axis=1) / np.linalg.norm(log.positions.values, axis=1)
    assert len(cosines) == 7200
    # It points at the geodetic nadir, which is up to 0.17 deg from the geocentric one at this height.
    assert np.degrees(np.arccos(cosines)).max() < 0.2
