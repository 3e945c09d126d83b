"""Faults that show in the readings alone."""

import numpy as np
import pytest
from fault_cases import Flight

from ground.analysis.verdict import reading_faults
from ground.logs.reader import read_logs
from ground.scenario import load_scenario


@pytest.fixture
def flight():
    return Flight("mems", np.random.default_rng(0), duration=1000)


def faults(flight, folder):
    flight.write(folder)
    scenario = load_scenario(folder / "scenario.toml")
    found = reading_faults(scenario, read_logs([folder / "log.csv"], scenario).channels)
    return [(finding.code, finding.sensor, finding.start, finding.end) for finding in found]


def test_an_eclipse_is_no_fault(flight, tmp_path):
    assert flight.eclipse.sum() > 200
    assert faults(flight, tmp_path) == []


@pytest.mark.parametrize(
    ("name", "cells", "value", "expected"),
    [
        ("gyro", np.s_[100:150], np.nan, ("silent", "gyro", 99, 150)),
        ("gyro", np.s_[900:], np.nan, ("silent", "gyro", 899, 1000)),
        ("mag", np.s_[100:150], 0, ("silent", "mag", 99, 150)),
        ("gyro", np.s_[100:150, 1], 0, ("dead", "gyro", 99, 149)),
        ("mag", np.s_[100:150], 2e4, ("stuck", "mag", 100, 149)),
        ("gyro", np.s_[100, 2], 0.5, ("spike", "gyro", 98, 101)),
    ],
)
def test_a_fault_is_named_with_its_own_span(flight, tmp_path, name, cells, value, expected):
    flight.readings[name][cells] = value
    assert faults(flight, tmp_path) == [expected]


def test_clipping(flight, tmp_path):
    rates = flight.readings["gyro"]
    limit = 0.9 * np.nanmax(np.abs(rates))
    rates[:] = rates.clip(-limit, limit)
    assert {fault[:2] for fault in faults(flight, tmp_path)} == {("clipped", "gyro")}


def test_silence_of_all_is_one_gap(flight, tmp_path):
    for values in flight.readings.values():
        values[100:150] = np.nan
    assert faults(flight, tmp_path) == [("gap", None, 99, 150)]


def test_what_sound_sensors_do_is_no_fault(flight, tmp_path):
    """A coarse gyro comes to rest, a thruster fires, and a magnetometer is logged faster than it reads."""
    rates, field = flight.readings["gyro"], flight.readings["mag"]
    rates[500:] = flight.noise(5e-5)[500:]
    rates[:] = np.round(rates / 5e-4) * 5e-4
    field[:] = field[np.arange(len(field)) // 5 * 5]
    assert faults(flight, tmp_path) == []


def test_thousands_of_spikes_make_few_findings_and_none_is_lost(tmp_path):
    flight = Flight("tracker", np.random.default_rng(0), step=0.1, duration=3000)
    flight.readings["gyro"][20:-20:20, 0] += 0.01
    flight.write(tmp_path)
    scenario = load_scenario(tmp_path / "scenario.toml")
    found = reading_faults(scenario, read_logs([tmp_path / "log.csv"], scenario).channels)
    assert len(found) <= 512
    assert all(any(f.start <= t <= f.end for f in found) for t in flight.t[20:-20:20])
