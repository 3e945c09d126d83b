import re
from datetime import UTC, datetime

import numpy as np
import pytest

from ground.data.errors import InputError

GYRO = ",gyro_x,gyro_y,gyro_z\n"
LEAP_DAY = {"epoch": datetime(2016, 12, 31, 23, 59, tzinfo=UTC)}
MIDNIGHT = 1_483_228_800


def text(cells, header="t"):
    return header + GYRO + "".join(f"{cell},{i},0,0\n" for i, cell in enumerate(cells))


def seconds(log):
    return (log.channels["gyro"].time_ns / 1e9).tolist()


def utc(t):
    """The stamp of `t` seconds after the last minute of 2016 began. That minute had 61."""
    return f"2016-12-31T23:59:{t:06.3f}" if t < 61 else f"2017-01-01T00:{(t - 61) // 60:02.0f}:{(t - 61) % 60:06.3f}"


STAMPS = {
    "ISO": (utc, {}),
    "Unix, repeating 23:59:59": (lambda t: MIDNIGHT - 60 + t - (t >= 60), {"log.time.origin": "unix"}),
    "Unix, repeating 00:00:00": (lambda t: MIDNIGHT - 60 + t - (t >= 61), {"log.time.origin": "unix"}),
}


@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("step", [0.25, 1, 7])
@pytest.mark.parametrize("order", [1, -1])
def test_time_runs_evenly_through_a_leap_second(read, stamps, step, order):
    stamp, settings = STAMPS[stamps]
    times = np.arange(2, 120, step)
    log = read(text(map(stamp, times[::order])), settings=LEAP_DAY | settings)
    assert seconds(log) == times.tolist()
    assert log.channels["gyro"].values[::order, 0].tolist() == list(range(len(times)))
    assert log.findings["leap_seconds"] == ["2017-01-01"]


def test_a_leap_second_at_the_end_of_a_days_file(read):
    log = read(text(map(utc, range(61, 70))), text(map(utc, range(50, 61))), settings=LEAP_DAY)
    assert seconds(log) == list(range(50, 70))


def test_a_leap_second_in_a_gap_is_counted(read):
    assert seconds(read(text(map(utc, [1, 2, 3, 100, 101])), settings=LEAP_DAY)) == [1, 2, 3, 100, 101]


def test_a_clock_that_ignores_the_leap_second_is_left_alone(read):
    log = read(text(range(MIDNIGHT - 9, MIDNIGHT + 9)), settings=LEAP_DAY | {"log.time.origin": "unix"})
    assert seconds(log) == list(range(51, 69))
    assert "the clock ran evenly through it" in log.findings["notes"][0]


@pytest.mark.parametrize(
    ("header", "cell", "time"),
    [
        ("week,sow", "2119,43225", {"column": ["week", "sow"], "unit": ["weeks", "s"], "origin": "gps"}),
        ("sec,nanosec", "1597579206,1000000000", {"column": ["sec", "nanosec"], "unit": ["s", "ns"], "origin": "unix"}),
        ("t", "12:00:07", {"origin": datetime(2020, 8, 16, tzinfo=UTC)}),
        ("t", "2020-08-16T12:00:44 TAI", {}),
        ("t", "2020-08-16T12:00:25 GPS", {}),
        ("t", "7000 ms", {}),
        ("Time [millisec]", "7000", {}),
        ("uptime (ms)", "7000", {"column": "uptime (ms)"}),
    ],
)
def test_other_ways_to_give_a_time(read, header, cell, time):
    assert seconds(read(text([cell], header), settings={"log.time": time})) == [7]


def test_the_order_of_day_and_month_is_settled_by_midnight_another_file_or_the_scenario(read):
    epoch, night = {"epoch": datetime(2021, 2, 1, 23, 59, tzinfo=UTC)}, ["01/02/2021 23:59:01", "02/02/2021 00:00:01"]
    assert seconds(read(text(night), settings=epoch)) == [1, 61]
    assert seconds(read(text(night[:1]), text(["13/02/2021 23:59"]), settings=epoch)) == [1, 12 * 86_400]
    assert seconds(read(text(night[:1]), settings=epoch | {"log.time.day_first": True})) == [1]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (text(["13/09/2020 10:00", "09/14/2020 10:00"]), {}, "some dates have the day first, and some the month"),
        (text(["13/09/2020 10:00"]), {"log.time.day_first": False}, "does not fit log.time.day_first"),
        (text(["13/09/20 10:00"]), {}, "write the year with four digits"),
        (text(["2020-08-16 15:00"], "time (CEST)"), {}, "is not in a known unit or in UTC"),
        (text(["3"], "day"), {}, "there is no column t"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read, content, settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content, settings=settings)
