import numpy as np
import pytest
from spinning import made_up_sky, step

import hil
from flightsw.core.boot import view
from flightsw.protocol.codes import Reason
from ground.environment.catalogue import Catalogue
from ground.telemetry.packets import with_crc
from ground.telemetry.uplinks.stars import table_parts


def parts_of(numbers, version):
    return table_parts(
        Catalogue(np.array(numbers), np.tile([0, 0.6, 0.8], (len(numbers), 1)), np.ones(len(numbers))), version
    )


class Uplink:
    def __init__(self, scenario):
        self.load, self.computer, self.frame = scenario.load, hil.boot(scenario), 0
        self.send(parts_of(range(20), 1))

    def send(self, parts):
        """Returns the reasons of the frame's events."""
        parts["_sequence"] = 0xC000
        self.reply = step(
            self.computer, self.load, self.frame, *(with_crc(p.tobytes()[:-2]) for p in np.split(parts, len(parts)))
        )
        self.frame += 1
        return self.reply["event"]["reason"].tolist()

    @property
    def onboard(self):
        numbers = view(self.computer.arena, self.load.arena.sections["stars"])[0].table["number"]
        return numbers[numbers >= 0].tolist()


@pytest.fixture
def uplink(tmp_path):
    return Uplink(made_up_sky(tmp_path))


@pytest.mark.parametrize("count", [0, 1, 8, 17, 64])
def test_the_table_changes_only_with_its_last_part(uplink, count):
    parts = parts_of(range(100, 100 + count), 2)
    for part in np.split(parts, len(parts)):
        assert uplink.onboard == list(range(20))
        assert uplink.send(part) == []
    assert uplink.onboard == list(range(100, 100 + count))
    assert uplink.reply["star_identification_telemetry"][["version", "stars"]].tolist() == [(2, count)]


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("first", 16, Reason.TRUNCATED),
        ("first", 65_535, Reason.TRUNCATED),
        ("version", 3, Reason.TRUNCATED),
        ("total", 12, Reason.TRUNCATED),
        ("total", 65, Reason.TOO_MANY),
        ("number", -1, Reason.OUT_OF_RANGE),
        ("noise", 0, Reason.OUT_OF_RANGE),
        ("direction", np.nan, Reason.OUT_OF_RANGE),
        ("direction", 0.5, Reason.OUT_OF_RANGE),
    ],
)
def test_a_bad_part_keeps_the_old_table_until_a_good_one_comes(uplink, field, value, reason):
    parts = parts_of(range(100, 124), 2)
    parts[field][1] = value
    assert uplink.send(parts)[0] == reason
    assert uplink.onboard == list(range(20))
    assert uplink.send(parts_of(range(100, 124), 2)) == []
    assert uplink.onboard == list(range(100, 124))


def test_a_lost_part_keeps_the_old_table(uplink):
    assert uplink.send(parts_of(range(100, 124), 2)[[0, 2]]) == [Reason.TRUNCATED]
    assert uplink.onboard == list(range(20))
