import numpy as np
import pytest
from helpers import EXAMPLES
from other_tools import serving, url_of
from scipy.spatial.transform import Rotation

from flightsw.protocol.codes import Event, Reason
from ground import InputError, RunError, load_scenario
from hil import Client

SCENARIO = EXAMPLES / "ground_client.toml"
FIRST, RATE = Rotation.from_rotvec([1.0, -2.0, 0.5]), np.array([0.01, 0.02, -0.03])


def attitude(t):
    return FIRST * Rotation.from_rotvec(RATE * t)


@pytest.fixture(scope="module")
def url():
    with serving(SCENARIO, "tcp") as server:
        yield url_of(server)


@pytest.fixture
def client(url):
    with Client(load_scenario(SCENARIO), url) as connected:
        yield connected


def test_readings_between_ticks_give_the_attitude_at_the_tick():
    with Client(load_scenario(SCENARIO)) as client:
        for frame in range(20):
            t = frame * 0.1
            client.add_reading("gyro", RATE)
            client.add_reading("tracker", attitude(t - 0.04).as_quat(), t=t - 0.04)
            reply = client.step()
    (estimate,) = reply["mekf_telemetry"]
    assert estimate["time_ns"] == 1_900_000_000
    # A tenth of the tracker's sigma. The reading's time, if it were lost, would cost 1.5e-3 rad.
    assert (Rotation.from_quat(estimate["q"]).inv() * attitude(1.9)).magnitude() < 5e-6
    assert (client.frame, reply["done"][0]["frame"], reply["event"]) == (20, 19, [])


def test_a_reading_waits_for_its_frame_and_a_bad_one_comes_back_as_an_event(client):
    client.add_reading("gyro", [np.nan, 0, 0], t=0.15)
    replies = [client.step() for _ in range(3)]
    assert [reply["done"][0]["rejected"] for reply in replies] == [0, 0, 1]
    assert [(e["code"], e["reason"]) for e in replies[2]["event"]] == [(Event.READING_REJECTED, Reason.NOT_FINITE)]


def test_any_uplink_packet_can_be_sent_by_name(client):
    client.add_packet("gyro", sensor=9, rate=RATE)
    assert [(e["reason"], e["value"]) for e in client.step()["event"]] == [(Reason.UNKNOWN_SENSOR, 9)]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda c: c.add_reading("giro", RATE), "did you mean 'gyro'"),
        (lambda c: c.add_reading("tracker", RATE), "must be 4 numbers"),
        (lambda c: c.add_reading("gyro", "fast"), "must be 3 numbers"),
        (lambda c: c.add_reading("gyro", RATE, reference=RATE), "takes no reference"),
        (lambda c: c.add_reading("gyro", RATE, t=np.nan), "t is nan"),
        (lambda c: c.add_packet("tick"), "unknown uplink packet"),
        (lambda c: c.add_packet("gyro", rates=RATE), "did you mean 'rate'"),
        (lambda c: c.add_packet("gyro", sensor=256), "does not fit"),
        (lambda c: c.add_packet("gyro", rate=[1, 2]), "does not fit"),
    ],
)
def test_a_mistake_is_named_and_sends_nothing(client, mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(client)
    assert client.step()["housekeeping"][0]["accepted"] == 1


def test_a_wrong_link_another_load_and_a_second_peer_are_refused(url):
    with pytest.raises(InputError, match="unknown link"):
        Client(load_scenario(SCENARIO), "ftp")
    with pytest.raises(InputError, match="other sensors"):
        Client(load_scenario(SCENARIO, {"sensors.gyro.noise": 1e-3}), url)
    with Client(load_scenario(SCENARIO), url), pytest.raises(RunError, match="busy"):
        Client(load_scenario(SCENARIO), url)


def test_a_closed_client_says_so(client):
    client.close()
    with pytest.raises(RunError, match="closed"):
        client.step()
