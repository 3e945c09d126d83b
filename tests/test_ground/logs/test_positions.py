from datetime import UTC, datetime

import erfa
import numpy as np
import pytest

from ground import InputError, load_scenario
from ground.environment.surroundings import environment_of
from ground.logs.positions import with_track
from ground.logs.reader import read_logs

TLE = [
    "1 25544U 98067A   19343.69339541  .00001764  00000-0  38792-4 0  9991",
    "2 25544  51.6439 211.2001 0007417  17.6667  85.6398 15.50103472202482",
]
EPOCH = {"epoch": datetime(2019, 12, 9, tzinfo=UTC)}
XYZ = "position_x,position_y,position_z"


@pytest.fixture(scope="module")
def station():
    return environment_of(load_scenario("trmm", {**EPOCH, "orbit.tle": TLE}))


def followed(folder, header, t, positions, settings):
    rows = np.column_stack([t, np.zeros((len(t), 3)), positions])
    np.savetxt(folder / "log.csv", rows, delimiter=",", header=f"t,gyro_x,gyro_y,gyro_z,{header}", comments="")
    scenario = load_scenario("trmm", {**EPOCH, "orbit": False, **settings})
    return with_track(scenario, read_logs([folder / "log.csv"], scenario))


@pytest.mark.parametrize(("frame", "step"), [("inertial", 1), ("inertial", 600), ("earth-fixed", 60), ("geodetic", 10)])
def test_positions_in_any_frame_give_the_orbit_of_sgp4(frame, step, station, tmp_path):
    t, header, given = np.arange(100.0, 6200, step), XYZ, {"frame": frame}
    positions = station.path(t)[:, :3]
    if frame != "inertial":
        positions = erfa.rxp(station.sky.to_earth_fixed(t), positions)
    if frame == "geodetic":
        longitude, latitude, height = erfa.gc2gd(erfa.WGS84, positions)
        header, given["unit"] = "latitude,longitude,height", "km"
        positions = np.column_stack([np.degrees(latitude), np.degrees(longitude), height / 1e3])
    scenario, _ = followed(tmp_path, header, t, positions, {"log.sensors.position": given})
    between = np.linspace(0, 6200, 57)
    miss = np.abs(environment_of(scenario).path(between) - station.path(between))
    # SGP4 has more of the Earth's shape than the J2 that carries each position on.
    assert miss[:, :3].max() < 30 and miss[:, 3:].max() < 0.2
    np.testing.assert_allclose(environment_of(scenario).field(between, 10), station.field(between, 10), atol=1)


def test_a_scenarios_own_orbit_stands_unless_it_asks_for_the_logs(station, tmp_path):
    t = np.arange(0.0, 300, 10)
    positions = station.path(t)[:, :3] * (t != 50)[:, None]
    assert followed(tmp_path, XYZ, t, positions, {"orbit.height": 5e5})[0].track is None
    scenario, log = followed(tmp_path, XYZ, t, positions, {"orbit.height": 5e5, "orbit.from_log": True})
    assert len(scenario.track.time_ns) == len(t) - 1
    assert "1 position not in Earth orbit, and not used" in log.findings["notes"]
    with pytest.raises(InputError, match=r"check log\.sensors\.position\.unit"):
        followed(tmp_path, XYZ, t, positions / 1e3, {"orbit.from_log": True})


@pytest.mark.parametrize(
    ("given", "hours"), [({"local_time": "10:30", "descending": True}, 22.5), ({"local_time": 6}, 6)]
)
def test_a_sun_synchronous_orbit_keeps_its_local_time(given, hours):
    # The true Sun is on time, to a few seconds, on both of these days.
    for day in (datetime(2025, 4, 15, 5, tzinfo=UTC), datetime(2025, 9, 1, 17, tzinfo=UTC)):
        environment = environment_of(load_scenario("trmm", {"epoch": day, "orbit": {"height": 7.05e5, **given}}))
        t = np.array([0, 86_400.0])
        states, sun = environment.path(t), environment.sky.sun(t)
        normal = np.cross(states[:, :3], states[:, 3:])
        nodes = np.arctan2(normal[:, 0], -normal[:, 1])
        assert (12 + (nodes[0] - np.arctan2(sun[0, 1], sun[0, 0])) * 12 / np.pi) % 24 == pytest.approx(hours, abs=0.02)
        assert np.degrees(np.diff(nodes)[0]) == pytest.approx(360 / 365.24, abs=0.04)
        # Landsat's and Aqua's, at this height.
        assert np.degrees(np.arccos(normal[0, 2] / np.linalg.norm(normal[0]))) == pytest.approx(98.2, abs=0.03)
