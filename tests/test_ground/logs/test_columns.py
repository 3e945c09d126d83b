import re

import numpy as np
import pytest
from helpers import DEGREE
from scipy.spatial.transform import Rotation

from ground.data.errors import InputError

REFERENCE = {"sensors.mag.reference": [1, 0, 0]}


def one_row(name, ending):
    return f"t,{','.join(f'{name}_{axis}{ending}' for axis in 'xyz')}\n1,1,1,1\n"


@pytest.mark.parametrize(
    ("name", "size", "spellings"),
    [
        ("gyro", DEGREE, "dps|DPS|deg/sec|°/s|º/s|degrees per second|deg s^-1|deg·s⁻¹|degrees/second|deg_per_sec"),
        ("gyro", DEGREE / 3600, "deg/hr|°/h|dph|degrees/hour|arcsec/s|arcseconds/sec"),
        ("gyro", 1, "rad/s|rad/sec|radians/s|rads/s|rad s-1"),
        ("gyro", 1e-6, "urad/s|µrad/s|microrad/sec|microradians per second"),
        ("gyro", DEGREE / 1000, "mdps|mdeg/s|m°/s"),
        ("gyro", np.pi / 30, "RPM|rev/min"),
        ("mag", 1e3, "uT|µT|microtesla|micro-Tesla|microteslas"),
        ("mag", 1e5, "G|g|gauss|Gs"),
        ("mag", 100, "mG|mg|milligauss|mGauss"),
        ("mag", 1, "nT|nanotesla|gamma"),
        ("acc", 9.80665, "g|G"),
        ("acc", 9.80665e-3, "mg"),
        ("acc", 1, "m/s^2|m/s²|m/s2|m/s/s|m s^-2|mps2|metres per second squared"),
    ],
)
def test_spellings_of_units(read, scenario_with, name, size, spellings):
    scenario = scenario_with(REFERENCE | {"sensors.acc": {"kind": "vector", "noise": 1, "reference": [0, 0, 9.8]}})
    for spelling in spellings.split("|"):
        for ending in (f" [{spelling}]", f"({spelling})", f"_{spelling}"):
            values = read(one_row(name, ending), scenario=scenario).channels[name].values
            assert values[0, 0] == pytest.approx(size, rel=1e-14), ending


@pytest.mark.parametrize(
    ("ending", "message"),
    [(" [rps]", "gyro_x [rps] is in 'rps', which is not one of rad/s"), ("_counts", "gyro_x_counts looks like gyro_x")],
)
def test_an_unknown_unit_is_refused_even_if_other_sensors_read(read, ending, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(one_row("gyro", ending), one_row("mag", ""), settings=REFERENCE)


def test_a_scale_explains_an_unknown_unit(read):
    assert (
        read(one_row("gyro", " (LSB)"), settings={"log.sensors.gyro.scale": 0.5}).channels["gyro"].values[0, 0] == 0.5
    )


@pytest.mark.parametrize("more", [{}, {"unit": "dps"}, {"scale": DEGREE}])
@pytest.mark.parametrize("ending", [" (deg/s)", "_dps"])
def test_a_unit_in_a_name_that_the_scenario_gives_in_full_counts_once(read, ending, more):
    mapping = {"columns": [f"rate_{axis}{ending}" for axis in "xyz"], **more}
    assert read(one_row("rate", ending), settings={"log.sensors.gyro": mapping}).channels["gyro"].values[0, 0] == DEGREE


def test_an_axis_is_not_taken_for_a_unit(read):
    log = read("t,b_r,b_t,b_n\n1,1,2,3\n", settings=REFERENCE | {"log.sensors.mag.columns": ["b_r", "b_t", "b_n"]})
    assert log.channels["mag"].values.tolist() == [[1, 2, 3]]
    assert log.findings["absent_sensors"] == ["gyro", "st"]


@pytest.mark.parametrize("more", [{}, {"scalar_first": True}])
@pytest.mark.parametrize(
    "names", ["st_qw,st_qx,st_qy,st_qz", "W,X,Y,Z", "Quat.w (-),Quat.x,Quat.y,Quat.z", "QC,Q1,Q2,Q3"]
)
def test_names_that_put_the_scalar_first_are_believed(read, names, more):
    log = read(f"t,{names}\n1,4,1,2,3\n", settings={"log.sensors.st": {"columns": names.split(","), **more}})
    assert log.channels["st"].values.tolist() == [[1, 2, 3, 4]]


def test_a_custom_sensor_of_three_values_may_name_them_either_way(read):
    settings = {"sensors.baseline": {"kind": "custom", "size": 3}}
    for header in ("t,baseline_0,baseline_1,baseline_2\n", "t,baseline_x,baseline_y,baseline_z\n"):
        assert read(header + "1,4,5,6\n", settings=settings).channels["baseline"].values.tolist() == [[4, 5, 6]]


@pytest.mark.parametrize("source", ["orbit", "positions"])
@pytest.mark.parametrize(("frame", "up", "ahead"), [("lvlh", [0, 0, -1], [1, 0, 0]), ("rtn", [1, 0, 0], [0, 1, 0])])
def test_a_quaternion_relative_to_the_orbit(read, scenario_with, source, frame, up, ahead):
    from ground.environment.surroundings import environment_of

    orbit, t = {"orbit": {"height": 5e5, "inclination": 1.0, "node": 2.0}}, np.arange(0.0, 300, 10)
    states, turn = environment_of(scenario_with(orbit)).path(t), Rotation.from_rotvec([0.4, -1.1, 2.0])
    rows = np.column_stack([t, np.tile(turn.as_quat(), (len(t), 1)), states[:, :3] / 1e3])
    header = "t,st_qx,st_qy,st_qz,st_qw,position_x (km),position_y (km),position_z (km)\n"
    text = header + "".join(",".join(map(str, row)) + "\n" for row in rows)
    log = read(text, settings={"log.sensors.st.frame": frame} | (orbit if source == "orbit" else {}))
    axes = Rotation.from_quat(log.channels["st"].values) * turn.inv()
    directions = states / np.repeat([np.linalg.norm(states[0, :3]), np.linalg.norm(states[0, 3:])], 3)
    # The orbit is only nearly circular, because of the Earth's flattening.
    np.testing.assert_allclose(np.hstack([axes.apply(up), axes.apply(ahead)]), directions, atol=1e-3)
    np.testing.assert_allclose(log.positions.values, states[:, :3])


def test_the_orbits_frame_needs_an_orbit(read):
    with pytest.raises(InputError, match=re.escape("needs an [orbit] in the scenario, or position columns")):
        read("t,st_qx,st_qy,st_qz,st_qw\n1,0,0,0,1\n", settings={"log.sensors.st.frame": "lvlh"})
