import pytest
from hand_held import NEVER, HandHeld, Style
from helpers import DEGREE, EXAMPLES

import hil
from ground import InputError, load_scenario


def test_the_imu_example_keeps_its_heading_while_a_magnet_passes(tmp_path):
    unit = HandHeld(Style("ours", shaken=NEVER, spun=NEVER), 1)
    log = unit.write(tmp_path / "logs")

    def worst_error(**settings):
        scenario = load_scenario(EXAMPLES / "imu.toml", {"flight.period": 0.01, **settings})
        rows, estimated = unit.at(hil.estimate(scenario, [log]).estimates)
        return (estimated.inv() * unit.body[rows]).magnitude()[unit.t[rows] > 60].max()

    assert worst_error() < 4 * DEGREE < 10 * DEGREE < worst_error(**{"sensors.mag.steady": False})


def test_only_one_sensor_may_be_steady():
    with pytest.raises(InputError, match="exactly one vector sensor with steady = true"):
        load_scenario(EXAMPLES / "imu.toml", {"sensors.acc.steady": True})
