"""The orbit task, with the field and sun tasks that it serves."""

import erfa
import numpy as np
import pytest
from flights import error_deg, simulate
from helpers import DEGREE

from flightsw.core.computer import FlightComputer, internals
from flightsw.devices import VectorSensor
from flightsw.protocol import packets
from flightsw.protocol.definition import UNSEGMENTED
from flightsw.services.orbit import EARTH_ORIENTATION, ORBIT_STATE
from flightsw.services.sun import SUN_FIT
from ground.data.tables import empty_table
from ground.environment.igrf import igrf
from ground.environment.surroundings import environment_of
from ground.scenario import load_scenario
from ground.telemetry.packets import decode, encode, with_crc
from ground.telemetry.uplinks import uplinks_for

MAG, SUN = 1, 2
SECOND = 10**9


@pytest.fixture(scope="module")
def a_day():
    """The references for readings between ticks, over a day on the strength of one uplink."""
    scenario = load_scenario("trmm", {"flight.period": 300, "orbit.inclination_deg": 97})
    computer = FlightComputer(scenario.load)
    uplinks = [rows for uplink in uplinks_for(scenario) for rows in uplink.packets(np.zeros(1, int), empty_table())]
    frame = b"".join(with_crc(sequenced(rows).tobytes()[:-2]) for rows in uplinks)
    times, references = 300 * np.arange(289) - 123.4, []
    for number, t in enumerate(times):
        frame += b"".join(encode(VectorSensor.packet, round(t * SECOND), sensor=s, value=(1, 0, 0)) for s in (MAG, SUN))
        computer.step(frame + encode(packets.TICK, number * 300 * SECOND, frame=number))
        frame, ring = b"", internals(computer)[0]["readings"][0]
        references.append(ring["entries"]["reference"][(ring["written"] - [2, 1]) % len(ring["entries"])])
    return scenario, times[1:], *np.array(references)[1:].transpose(1, 0, 2)


def sequenced(rows):
    rows["_sequence"] = UNSEGMENTED
    return rows


def test_the_field_matches_ppigrf_along_an_independent_orbit(a_day):
    scenario, t, field, _ = a_day
    environment = environment_of(scenario)
    to_fixed = environment.sky.to_earth_fixed(t)
    expected = erfa.trxp(to_fixed, igrf(erfa.rxp(to_fixed, environment.path(t)[:, :3]), scenario.epoch, 10))
    assert np.abs(field - expected).max() < 1
    assert np.abs(environment.field(t, 10) - expected).max() < 0.01


def test_the_sun_matches_erfa_for_a_day(a_day):
    scenario, t, _, sun = a_day
    states, observer = environment_of(scenario).path(t), np.zeros(len(t), erfa.dt_pv)
    observer["p"], observer["v"] = states[:, :3], states[:, 3:]
    day, fraction = erfa.taitt(*erfa.utctai(*erfa.dtf2d("UTC", *scenario.epoch.timetuple()[:6])))
    seen = erfa.apcs13(day, fraction + t / 86400, observer)
    expected = erfa.ab(-seen["eh"], seen["v"], seen["em"], seen["bm1"])
    assert erfa.sepp(sun, expected).max() < 1e-4 * DEGREE


@pytest.mark.parametrize(
    "packet",
    [
        encode(ORBIT_STATE, position=(6700, 0, 0), velocity=(0, 7.7, 0)),
        encode(ORBIT_STATE, position=(7e6, 0, 0), velocity=(0, np.nan, 0)),
        encode(EARTH_ORIENTATION, q=(0, 0, 0, 0)),
        encode(SUN_FIT, position=(1, 0, 0)),
        encode(SUN_FIT, position=(1.5e11, 0, 0), acceleration=(np.inf, 0, 0)),
    ],
    ids=["km", "nan", "no quaternion", "unit vector", "infinite"],
)
def test_unsound_uplinks_are_refused(packet):
    reply = FlightComputer(load_scenario("trmm").load).step(packet + encode(packets.TICK))
    assert decode(packets.DONE, reply)["rejected"] == 1


def test_a_mismatch_of_the_models_shows():
    short = {"duration": 4000, "score.start": 2000}
    exact = error_deg(simulate("trmm", short))
    assert error_deg(simulate("trmm", {**short, "truth.orbit_lag": 1})) > 5 * exact
    assert error_deg(simulate("trmm", {**short, "truth.field_degree": 6})) > 5 * exact
    given = {"truth.orbit_lag": 1, "truth.references": True}
    assert error_deg(simulate("trmm", short | given)) == pytest.approx(exact, rel=1e-3)
