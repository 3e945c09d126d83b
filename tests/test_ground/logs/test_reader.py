import re
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ground.data.errors import InputError
from ground.data.readings import Channel
from ground.logs.reader import read_logs
from ground.logs.source import LogSource
from ground.logs.writer import LogWriter
from ground.scenario import load_scenario

GYRO = "t,gyro_x,gyro_y,gyro_z\n"
MAG = "t,mag_x,mag_y,mag_z,mag_ref_x,mag_ref_y,mag_ref_z\n"
SECOND = 10**9


def gyro_rows(times, value=0):
    return "".join(f"{t},{t},{value},0\n" for t in times)


def counts(log):
    return {kind: count for kind, count in log.findings["log"].items() if count and kind != "rows"}


def notes(log):
    return "\n".join(log.findings["notes"])


@pytest.mark.parametrize("latest_s", [1_000, 1_999_999, 3_900_000_000])
def test_what_we_write_comes_back_bit_for_bit(read, scenario_with, latest_s):
    random = np.random.default_rng(1)
    channels = {
        name: Channel(np.sort(random.integers(0, latest_s * SECOND, 500)), random.normal(size=(500, width)), references)
        for name, width, references in (("gyro", 3, None), ("mag", 3, random.normal(size=(500, 3))), ("st", 4, None))
    }
    log = read(LogWriter(scenario_with().sensors).text(channels).decode())
    for name, channel in channels.items():
        for part in ("time_ns", "values", "references"):
            np.testing.assert_array_equal(getattr(log.channels[name], part), getattr(channel, part))


@pytest.mark.parametrize(
    ("cell", "time", "expected_ns"),
    [
        ("2020-08-16T12:00:01.123456789Z", {}, 1_123_456_789),
        ("2020-08-16 12:00:01.5", {}, 1_500_000_000),
        ("2020-08-16T17:30:02+05:30", {}, 2 * SECOND),
        ("2020-08-16T08:01-0400", {}, 60 * SECOND),
        ("2020-229T12:00:03", {}, 3 * SECOND),
        ("20200816T120004Z", {}, 4 * SECOND),
        ('"2020/08/16 12:00:05,25 UTC"', {}, 5_250_000_000),
        ("1.5D1", {}, 15 * SECOND),
        ("1500", {"unit": "ms", "offset": -0.25}, 1_250_000_000),
        ("1597579201.000000001", {"origin": "unix"}, SECOND + 1),
        ("1597579201000000001", {"origin": "unix", "unit": "ns"}, SECOND + 1),
        # GPS week 2119 began on that day, and GPS time was 18 s ahead of UTC.
        (str(2119 * 604_800 + 43_200 + 18 + 7), {"origin": "gps"}, 7 * SECOND),
        ("59077.75", {"origin": "mjd"}, 21_600 * SECOND),
        ("2459078.25", {"origin": "jd"}, 21_600 * SECOND),
        ("13", {"origin": datetime(2020, 8, 16, tzinfo=UTC), "unit": "h"}, 3600 * SECOND),
    ],
)
def test_times(read, cell, time, expected_ns):
    log = read(f"{GYRO}{cell},1,2,3\n", settings={"log.time": time})
    assert log.channels["gyro"].time_ns.tolist() == [expected_ns]


def test_a_scenario_maps_names_units_and_conventions(read):
    turn = Rotation.from_rotvec([0.4, -1.1, 2.0])
    w, x, y, z = turn.inv().as_quat(scalar_first=True)
    mapping = {
        "time": {"column": "Clock"},
        "sensors": {
            "gyro": {"columns": ["wy", "wx", "wz"], "unit": "°/s", "scale": [1, -1, 1], "delay": 0.25},
            "mag": {"unit": "µT", "reference_columns": ["Bx", "By", "Bz"], "reference_unit": "gauss"},
            "st": {"columns": ["q0", "q1", "q2", "q3"], "scalar_first": True, "inverse": True},
        },
    }
    text = f"clock,wx,wy,wz,mag_x,mag_y,mag_z,bx,by,bz,q0,q1,q2,q3\n1,90,180,45,10,20,30,.3,.2,.1,{w},{x},{y},{z}\n"
    gyro, mag, st = read(text, settings={"log": mapping}).channels.values()
    assert gyro.time_ns.tolist() == [750_000_000]
    np.testing.assert_allclose(gyro.values, [[np.pi, -np.pi / 2, np.pi / 4]])
    np.testing.assert_allclose([mag.values[0], mag.references[0]], [[1e4, 2e4, 3e4], [3e4, 2e4, 1e4]])
    assert Rotation.from_quat(st.values[0]).approx_equal(turn, atol=1e-14)


@pytest.mark.parametrize(
    "header", ["Time (ms),Gyro X [deg/s],gyro_y_deg_s,gyro_z (°/s)\n", GYRO + "ms,deg/s,deg/s,deg/s\n"]
)
def test_a_header_may_state_its_units(read, header):
    gyro = read(header + "1500,180,90,0\n").channels["gyro"]
    assert gyro.time_ns.tolist() == [1_500_000_000]
    np.testing.assert_allclose(gyro.values, [[np.pi, np.pi / 2, 0]])


def test_shuffled_rows_and_overlapping_files_give_the_clean_result(read):
    times = np.random.default_rng(2).permutation(300)
    log = read(GYRO + gyro_rows(times[:200]), GYRO + gyro_rows(times[150:]))
    assert log.channels["gyro"].values[:, 0].tolist() == list(range(300))
    assert counts(log).keys() == {"duplicates", "out_of_order"}
    assert counts(log)["duplicates"] == 50


@pytest.mark.parametrize(
    ("rows", "expected", "line", "kept"),
    [
        ("1,1,1,1\n2,1,,1\n3,inf,1,1\n4,,N/A,\n", {"incomplete": 2}, 3, 1),
        ("1,1,1,1\n1,1,1,1\n", {"duplicates": 1}, 3, 1),
        ("1,1,1,1\n1,1,1,2\n", {"same_time": 1}, 3, 2),
        ("1,1,1,1\nNaN,1,1,1\n", {"without_time": 1}, 3, 1),
        (gyro_rows([-2, -1, 0]), {"before_epoch": 2}, 2, 1),
        (gyro_rows([1, -1e30]), {"before_epoch": 1, "reset_clock": 1}, 3, 1),
        (gyro_rows(range(20)) + gyro_rows(np.arange(0.5, 10), 1), {"overlaps": 1}, 22, 30),
        (gyro_rows(range(20, 40)) + gyro_rows(range(20)), {"out_of_order": 1}, 22, 40),
        (gyro_rows([1, 2, 3, 4, 50]), {"dropouts": 1}, 6, 5),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_nothing_is_dropped_or_doubted_silently(read, rows, expected, line, kept):
    log = read(GYRO + rows)
    assert counts(log) == expected
    assert len(log.channels["gyro"]) == kept
    assert f"a.csv, line {line})" in log.findings["notes"][0]


def test_unused_columns_silent_sensors_and_idle_files_are_named(read):
    log = read("t,gyro_x,gyro_y,gyro_z,Volts\n1,1,2,3,low\n", "t,qx\n1,2\n")
    assert "2 columns not used: Volts, qx" in notes(log)
    assert "no readings of mag (mag_x, mag_y, mag_z), st (st_qx" in notes(log)
    assert "b.csv has no column of any sensor" in notes(log)


def test_references_may_come_from_another_file(read):
    log = read("t,mag_x,mag_y,mag_z\n1,1,2,3\n2,1,2,3\n", "t,mag_ref_x,mag_ref_y,mag_ref_z\n0,9,9,9\n2,3,2,1\n")
    np.testing.assert_array_equal(log.channels["mag"].references, [[np.nan] * 3, [3, 2, 1]])
    assert counts(log) == {"without_reference": 1}


def test_several_stars_at_one_time_are_no_fault(read):
    log = read(MAG + "1,1,0,0,0,1,0\n1,0,1,0,0,0,1\n")
    assert len(log.channels["mag"]) == 2
    assert not counts(log)


def test_sightings(read):
    spinner = load_scenario("spinner")
    log = read("t,slit,star\n1,0,\n2,1.0,3\n3,,2\n", scenario=spinner)
    np.testing.assert_array_equal(log.channels["mapper"].values, [[0, np.nan], [1, 3]])
    assert counts(log) == {"incomplete": 1}
    with pytest.raises(InputError, match=r"line 3: star must be a whole number, not 1\.5"):
        read("t,slit,star\n1,0,1\n2,1,1.5\n", scenario=spinner)


def test_gaps_are_reported(read, scenario_with):
    findings = LogSource(read(GYRO + gyro_rows([1, 2, 1002, 5002])), scenario_with()).findings()
    assert findings["gaps"] == 2
    assert "the longest is 4,000 s, from t = 1,002 s" in findings["notes"][-1]


def test_a_log_of_too_many_frames_is_refused(read, scenario_with):
    scenario = scenario_with({"flight.period": 1e-4, "flight.max_gap": 1e6})
    with pytest.raises(InputError, match="the limit is 1,000,000,000"):
        LogSource(read(GYRO + gyro_rows([1, 500_000])), scenario)


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("t,gyro_x,gyro_y\n1,2,3\n", {}, "a.csv, line 1: there is no column gyro_z to go with gyro_x, gyro_y"),
        ("when" + GYRO[1:] + "1,1,2,3\n", {}, "line 1: there is no column t among when, gyro_x"),
        ("T,time" + GYRO[1:] + "20,1,1,2,3\n", {}, "T and time could each be t"),
        (GYRO + "01/02/2024 10:00,1,2,3\n", {}, "line 2: the date may have the day or the month first"),
        (GYRO + "2021-02-30T00:00:00,1,2,3\n", {}, "is not a date"),
        (GYRO + "2021-366T00:00:00,1,2,3\n", {}, "is not a date"),
        (GYRO + "12:00:01,1,2,3\n", {}, "is neither a number nor an ISO 8601"),
        (GYRO + "1597579201000,1,2,3\n", {}, "set log.time.unit and log.time.origin"),
        (GYRO + "1e999999999,1,2,3\n", {}, "after the epoch"),
        (GYRO + "-5,1,2,3\n", {}, "1 row from before the epoch skipped"),
        (GYRO, {}, "a.csv has no rows"),
        ("t,mag_x,mag_y,mag_z\n1,1,2,3\n", {}, "mag has readings but no reference vector"),
        ("t (ms)" + GYRO[1:] + "1,1,2,3\n", {"log.time.unit": "us"}, "t (ms) is not in the unit that [log.time] gives"),
        ("t,rate1,rate2,rate3\n1,1,2,3\n", {"log.sensors.gyro.columns": ["rat1", "rat2", "rat3"]}, "mean 'rate1'?"),
        (GYRO, {"log.sensors.gyro.columns": ["a", "b"]}, "must name 3 columns"),
        (GYRO, {"log.sensors.gyro.columns": ["a", "b", "A"]}, "log.sensors.gyro: a column is named twice"),
        (GYRO, {"log.sensors.gyro.columns": ["a", "b", "mag_x"]}, "would share the log column mag_x"),
        (GYRO, {"log.sensors.gyro.unit": "dgr/s"}, "did you mean 'deg/s'?"),
        (GYRO, {"log.sensors.gyro.inverse": True}, "log.sensors.gyro.inverse does not suit"),
        (GYRO, {"log.sensors.giro.unit": "deg/s"}, "did you mean 'gyro'?"),
        (GYRO, {"log.sensors.gyro.units": "deg/s"}, "did you mean 'unit'?"),
        (GYRO, {"log.time.origin": "posix"}, "unknown origin 'posix'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read, text, settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, settings=settings)


def test_the_recorded_imu_log_matches_numpy(data, scenario_with):
    scenario = scenario_with({"sensors.mag.reference": [0, 0.36, -0.93], "sensors.mag.direction": True})
    expected = np.loadtxt(data / "broad" / "log.csv", delimiter=",", skiprows=1)
    log = read_logs([data / "broad" / "log.csv"], scenario)
    np.testing.assert_array_equal(log.channels["gyro"].values, expected[:, 1:4])
    np.testing.assert_array_equal(log.channels["mag"].time_ns, 3_500_000 * np.arange(len(expected)))
    assert not counts(log)
    assert "try" not in notes(log)


def test_unmapped_unix_times(read):
    assert 'log.time.origin = "unix"' in read("t,gyro_x,gyro_y,gyro_z\n1597579201,0,0,0\n").findings["notes"][-1]


def test_quaternions_far_from_unit_length_are_counted(read):
    log = read("t,st_qx,st_qy,st_qz,st_qw\n0,0,0,0,1\n1,0,0,0,0\n2,1e300,0,0,0\n")
    assert "st: 2 quaternions far from unit length, and so rejected" in log.findings["notes"]


@pytest.mark.parametrize("name", ["spinner", "trmm", "sampex", "lst", "alignment"])
def test_the_simulated_logs_raise_no_note(data, name):
    assert read_logs([data / name / "log.csv"], load_scenario(name)).findings["notes"] == []
