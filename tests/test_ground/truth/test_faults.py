import numpy as np
import pytest
from helpers import ARCSEC
from scipy.spatial.transform import Rotation

import hil
from flightsw.devices import AttitudeSensor, Gyro
from ground import InputError, load_scenario
from ground.data.readings import Channel, Segment
from ground.scenario.faults import Fault
from ground.truth.faults import with_sensor_faults

TIMES = np.arange(1000) * 10**9
RATES = np.random.default_rng(0).normal(size=(1000, 3))
WINDOW = (TIMES >= 300e9) & (TIMES < 700e9)


class Source:
    frame_count, findings = None, dict

    def __init__(self, values, piece):
        self.channel, self.piece = Channel(TIMES, values), piece

    def segments(self):
        for first in range(0, 1000, self.piece):
            yield Segment(np.arange(first, first + self.piece), {"s": self.channel[first : first + self.piece]})


def spoilt(kind, piece=250, seed=0, values=RATES, **keys):
    sensor = Gyro(noise=1.0) if values is RATES else AttitudeSensor(noise=1.0)
    fault = Fault(kind=kind, sensor="s", start=300, stop=700, **keys)
    source = with_sensor_faults(Source(values, piece), [fault], {"s": sensor}, seed, 10**9)
    return Channel.joined([segment.channels["s"] for segment in source.segments()])


@pytest.mark.parametrize(
    ("kind", "keys", "inside"),
    [("stuck", {}, RATES[300]), ("zero", {}, 0), ("nan", {}, np.nan), ("bias", {"size": (1, 2, 3)}, RATES + [1, 2, 3])],
)
def test_a_fault_changes_its_window_and_nothing_else(kind, keys, inside):
    np.testing.assert_array_equal(spoilt(kind, **keys).values, np.where(WINDOW[:, None], inside, RATES))


def test_dropouts_and_clock_jumps():
    np.testing.assert_array_equal(spoilt("dropout").time_ns, TIMES[~WINDOW])
    np.testing.assert_array_equal(spoilt("clock", size=0.25).time_ns, TIMES + 250_000_000 * WINDOW)


def test_spikes_follow_the_seed_and_not_the_batches():
    first = spoilt("spike", size=50.0, rate=0.2).values
    assert 60 < (first != RATES).any(axis=1).sum() < 100
    np.testing.assert_array_equal(spoilt("spike", piece=50, size=50.0, rate=0.2).values, first)
    assert (spoilt("spike", seed=1, size=50.0, rate=0.2).values != first).any()


def test_an_attitude_is_biased_by_a_rotation():
    before = Rotation.from_rotvec(RATES)
    after = Rotation.from_quat(spoilt("bias", values=before.as_quat(), size=(0, 0, 0.1)).values)
    np.testing.assert_allclose((before.inv() * after).as_rotvec(), WINDOW[:, None] * [0, 0, 0.1], atol=1e-12)


def test_the_spinner_rides_out_a_blind_spell():
    result = hil.run(
        load_scenario("spinner", {"faults": [{"kind": "dropout", "sensor": "mapper", "start": 200, "stop": 500}]})
    )
    assert not ((result.estimates["t"] > 200) & (result.estimates["t"] < 500)).any()
    assert result.errors["attitude"][-1] < 20 * ARCSEC


def test_a_closed_loop_survives_readings_that_are_not_numbers():
    faults = [{"kind": "nan", "sensor": "angle", "start": 20, "rate": 0.2}]
    result = hil.run(load_scenario("lst", {"faults": faults, "duration": 60, "score.start": 40}))
    assert 50 < result.summary["event_counts"]["reading_rejected"] < 110
    assert result.summary["pointing"]["rms"] < 0.05 * ARCSEC


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "dropout"}, "needs a sensor"),
        ({"kind": "loss", "sensor": "mapper"}, "takes no sensor"),
        ({"kind": "dropout", "sensor": "maper"}, "did you mean 'mapper'"),
        ({"kind": "clock", "sensor": "mapper"}, "needs a size"),
        ({"kind": "stuck", "sensor": "mapper"}, "a sighting has only a time"),
        ({"kind": "loss", "rate": 10}, "rate must be from 0 to 1"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(fault, message):
    with pytest.raises(InputError, match=message):
        load_scenario("spinner", {"faults": [fault]})


@pytest.mark.parametrize("jump", [86_400, -86_400])
def test_readings_with_a_wild_clock_still_go_when_they_were_taken_and_are_rejected(jump):
    fault = {"kind": "clock", "sensor": "mapper", "start": 900, "stop": 920, "size": jump}
    clean, summary = (hil.run(load_scenario("spinner", {"faults": faults})).summary for faults in ([], [fault]))
    assert (summary["frames"], summary["deferred_packets"]) == (clean["frames"], 0)
    assert summary["event_counts"]["reading_rejected"] == 400 - summary["estimates"] > 5
