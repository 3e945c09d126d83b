"""The verdict on an alignment."""

import numpy as np
import pytest
from alignment_cases import METHODS, relative_nees, simulate, spoiled
from helpers import ARCSEC

from ground.analysis.alignment.doubts import alignment_verdict
from ground.analysis.alignment.summary import summarise
from ground.data.readings import Channel

CHI_SQUARE_6 = 22.5  # Exceeded once in a thousand.


def judged(case, method=None):
    alignment = case.align(method)
    summary = summarise(alignment)
    return summary, alignment_verdict(case.scenario, case.channels, alignment, summary)


@pytest.mark.parametrize("method", METHODS)
def test_a_clean_log_is_good(method):
    assert judged(simulate(), method)[1]["findings"] == []


@pytest.mark.parametrize("method", ["batch", "two-stage"])
@pytest.mark.parametrize("arcsec", [15, 300])
def test_a_mount_that_moved_is_bad(arcsec, method):
    case = simulate()
    case.channels["st2"] = spoiled(case.channels["st2"], slice(200, None), [0, arcsec * ARCSEC, 0])
    assert judged(case, method)[1]["level"] == "bad"


def test_a_stuck_sensor_is_named_and_left_out():
    case = simulate()
    case.channels["sun"].values[100:260] = case.channels["sun"].values[100]
    summary, verdict = judged(case)
    assert (verdict["level"], [(f["code"], f["sensor"]) for f in verdict["findings"]]) == (
        "caution",
        [("stuck", "sun")],
    )
    assert relative_nees(summary, case.true_mounts) < CHI_SQUARE_6


def test_a_gyro_that_samples_its_rate_is_honoured():
    means, sampled = simulate(), simulate({"sensors.gyro.sampling": "instant"})
    time_ns, rates = means.channels["gyro"].time_ns, means.channels["gyro"].values
    rates = np.vstack([(rates[:-1] + rates[1:]) / 2, 1.5 * rates[-1] - 0.5 * rates[-2]])
    means.channels["gyro"] = sampled.channels["gyro"] = Channel(time_ns, rates)
    assert judged(means)[1]["level"] == "bad"
    summary, verdict = judged(sampled)
    assert verdict["level"] == "good"
    assert relative_nees(summary, sampled.true_mounts) < CHI_SQUARE_6
