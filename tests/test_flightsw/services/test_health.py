import numpy as np
import pytest
from bench import Bench, attitude
from scipy.spatial.transform import Rotation

from flightsw.core.computer import internals
from flightsw.protocol.codes import Event, Reason


def events(reply):
    return [(Event(row["code"]), Reason(row["reason"])) for row in reply["event"]]


def test_any_flip_in_the_parameter_table_or_its_spare_is_repaired_before_it_does_harm():
    clean, hit = Bench(), Bench()
    places = hit.load.arena
    for at in [*range(0, places.table_bytes, 7), *range(places.spare.at, places.spare.stop, 29)]:
        hit.computer.arena[at] ^= 1 << at % 8
        assert hit.fly(1)["mekf_telemetry"].tobytes() == clean.fly(1)["mekf_telemetry"].tobytes()
    hit.number = 999
    assert hit.fly(1)["housekeeping"]["events"][0][Event.TABLE_REPAIRED] == clean.number + 1


def test_it_says_when_both_copies_are_spoilt():
    bench = Bench()
    bench.fly(3)
    bench.computer.arena[[0, bench.load.arena.spare.at + 1]] ^= 1
    assert (Event.TABLE_REPAIRED, Reason.NO_GOOD_COPY) in events(bench.fly(1))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda bus: bus.solution.q.fill(np.nan),
        lambda bus: bus.solution.q.fill(0.9),
        lambda bus: bus.solution.bias.fill(1e9),
        lambda bus: setattr(bus.solution, "time_ns", 2**50),
        lambda bus: setattr(bus, "active", 77),
    ],
)
def test_a_ruined_estimator_is_restarted(spoil):
    bench = Bench()
    bench.fly(10)
    spoil(internals(bench.computer)[0][0])
    assert events(bench.fly(1))[0] == (Event.RESTARTED, Reason.UNHEALTHY)
    q = bench.fly(5)["mekf_telemetry"]["q"][0].astype(float)
    assert (Rotation.from_quat(q).inv() * attitude(15)).magnitude() < 1e-6
