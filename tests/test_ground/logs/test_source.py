"""A long log is looked over a piece at a time, and must seem the same as it would whole."""

import numpy as np
import pytest

from ground import load_scenario
from ground.data import readings
from ground.data.readings import Channel
from ground.logs.period import _fullest
from ground.logs.reader import SensorLog
from ground.logs.source import LogSource


@pytest.mark.parametrize("at_once", [1, 7, 10_000])
def test_gaps_and_full_frames_are_found_wherever_the_pieces_are_cut(monkeypatch, at_once):
    monkeypatch.setattr(readings, "_READINGS_AT_ONCE", at_once)
    scenario = load_scenario("trmm", {"flight.max_gap": 60})
    seconds = {"gyro": np.r_[100:150, 400:450, 1000], "mag": np.r_[120:200:0.5, 420 + np.arange(1, 24) / 100, 510]}
    log = SensorLog({n: Channel(np.rint(t * 1e9).astype(int), np.ones((len(t), 3))) for n, t in seconds.items()})
    frames = np.concatenate([segment.frames for segment in LogSource(log, scenario).segments()])
    np.testing.assert_array_equal(frames, np.r_[100:201, 400:450, 510, 1000])
    assert _fullest(log, scenario, 1.0) == 24 / scenario.flight.readings_per_frame
