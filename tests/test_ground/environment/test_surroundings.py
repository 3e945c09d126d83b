import struct
from datetime import UTC, datetime, timedelta

import erfa
import numpy as np
import pytest
from flights import simulate
from helpers import DEGREE
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import hil
from ground.data.errors import InputError
from ground.environment import surroundings
from ground.environment.igrf import igrf
from ground.environment.paths import EARTH_RADIUS, GM, J2
from ground.environment.sky import Sky
from ground.environment.surroundings import Environment, environment_of
from ground.scenario import load_scenario
from ground.scenario.orbit import OrbitSettings
from hil.flying.runner import make_world

# The example in the documentation of the sgp4 package.
ISS = [
    "1 25544U 98067A   19343.69339541  .00001764  00000-0  38792-4 0  9991",
    "2 25544  51.6439 211.2001 0007417  17.6667  85.6398 15.50103472202482",
]
ISS_EPOCH = datetime(2019, 12, 9, 12, tzinfo=UTC)
SHORT = {"duration": 600, "score.start": 0}


def test_the_frames_put_the_z_axis_of_jpss1_on_the_nadir(data):
    content = (data / "jpss1" / "J01_G011_LZ_2021-04-09T00-00-00Z_V01.DAT1").read_bytes()
    rows = np.array(list(struct.iter_unpack(">6xHIHBHIH6fHIH4f", content)))
    epoch = datetime(1958, 1, 1, tzinfo=UTC) + timedelta(days=rows[0, 4])
    located, pointed = ((rows[:, at : at + 3] - [rows[0, 4], 0, 0]) @ [86400, 1e-3, 1e-6] for at in (4, 13))
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, rows[:, 7:10] + rows[:, 10:13] * (pointed - located)[:, None])
    nadir = erfa.trxp(Sky(epoch).to_earth_fixed(pointed), -erfa.s2c(longitude, latitude))
    angles = erfa.sepp(Rotation.from_quat(rows[:, 16:]).apply([0, 0, 1]), nadir)
    assert angles.max() < 0.01 * DEGREE


def test_the_axes_of_sgp4_match_vallados_example():
    sky = Sky(datetime(2004, 4, 6, 7, 51, 28, 386009, UTC), ut1_offset=-0.4399619)
    inertial_km = sky.to_teme(np.zeros(1))[0].T @ [5094.18016210, 6127.64465950, 6380.34453270]
    np.testing.assert_allclose(inertial_km, [5102.508958, 6123.011401, 6378.136928], atol=1e-3)


def test_a_j2_orbit_stays_with_sgp4_and_turns_its_node_alike():
    t = np.linspace(0, 30_000, 100)
    from_tle = Environment(OrbitSettings(tle=tuple(ISS)), ISS_EPOCH).path(t)
    from_state = Environment(OrbitSettings(state=tuple(from_tle[0])), ISS_EPOCH).path(t)
    # Without J2 they would part by hundreds of km.
    assert np.linalg.norm((from_tle - from_state)[:, :3], axis=1).max() < 5e3


def test_elements_give_their_state():
    angles = {"inclination": 1.1, "node": 2.0, "perigee": 0.7}
    high = Environment(OrbitSettings(height=5e5, apogee_height=4e7, mean_anomaly=np.pi, **angles), ISS_EPOCH)
    position, velocity = high.path(np.zeros(1)).reshape(2, 3)
    pole, node = erfa.pn(np.cross(position, velocity))[1], np.array([np.cos(2.0), np.sin(2.0), 0])
    np.testing.assert_allclose(pole, [np.sin(1.1) * np.sin(2.0), -np.sin(1.1) * np.cos(2.0), np.cos(1.1)])
    assert erfa.sepp(node, -position) == pytest.approx(0.7)
    assert np.linalg.norm(position) == pytest.approx(6378137 + 4e7)
    assert velocity @ velocity == pytest.approx(3.986004418e14 * (2 / (6378137 + 4e7) - 1 / (6378137 + 2.025e7)))


def test_random_geometry_follows_the_seed_and_leaves_the_load_alone():
    first, second = (load_scenario("trmm", {"truth.random_geometry": True}, seed=seed) for seed in (1, 2))
    assert first.load.identity == second.load.identity == load_scenario("trmm").load.identity
    assert erfa.sepp(*(environment_of(scenario).sun(np.zeros(1)) for scenario in (first, second))) > DEGREE


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"orbit": False}, r"needs an \[orbit\]"),
        ({"orbit.height": 350}, "height must be from 100000"),
        ({"orbit.state": [6700, 0, 0, 0, 7.7, 0]}, "inside the Earth"),
        ({"orbit.state": [6.7e6, 0, 0, 0, 7.7, 0]}, "meets the Earth"),
        ({"orbit.tle": ["1 short", "2 short"]}, "69 columns"),
        ({"orbit.tle": [ISS[0], ISS[1].replace("51.6", "52.6")]}, "line 2 fails its checksum"),
        ({"orbit.tle": ISS}, "days from the scenario's epoch"),
        ({"orbit.tle": ISS, "truth.random_geometry": True}, "no tle or state"),
    ],
)
def test_a_bad_orbit_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        simulate("trmm", SHORT | settings)


def test_a_log_far_from_the_epoch_needs_its_own_references(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("t,mag_x,mag_y,mag_z,mag_ref_x,mag_ref_y,mag_ref_z\n8e8,3e4,0,0,0,3e4,0\n")
    assert hil.estimate(load_scenario("sampex"), [log]).summary["sensors"]["mag"]["used"] == 1
    log.write_text("t,mag_x,mag_y,mag_z\n8e8,3e4,0,0\n")
    with pytest.raises(InputError, match="days after the epoch"):
        hil.estimate(load_scenario("sampex"), [log])


@pytest.mark.parametrize("apogee_height", [3.5e5, 4e7])
def test_the_orbit_matches_scipys_integration_of_the_potential(apogee_height):
    environment = Environment(OrbitSettings(height=3.5e5, apogee_height=apogee_height, inclination=1.1), ISS_EPOCH)
    pole = environment.sky.to_earth_fixed(np.zeros(1))[0, 2]

    def rates(_, state):
        nudged = state[:3] + 1e-20j * np.eye(3)
        r = np.sqrt((nudged**2).sum(axis=1))
        potential = GM / r * (1 - J2 * (EARTH_RADIUS / r) ** 2 * (1.5 * (nudged @ pole / r) ** 2 - 0.5))
        return np.append(state[3:], potential.imag / 1e-20)

    t = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 86_400, 3000)))
    path = environment.path(t)
    solved = solve_ivp(rates, (0, t[-1]), path[0], "DOP853", t, rtol=1e-13, atol=1e-9).y.T
    assert np.abs(path - solved)[:, :3].max() < 0.02
    assert np.abs(path - solved)[:, 3:].max() < 2e-5


def test_what_is_interpolated_stays_with_erfa_and_the_igrf():
    environment = Environment(OrbitSettings(height=3e5, inclination=1.7), ISS_EPOCH)
    t = np.append(np.random.default_rng(0).uniform(0, 5 * 86_400, 300), 21_600 + np.arange(-40.0, 40))
    utc = erfa.dtf2d("UTC", *ISS_EPOCH.timetuple()[:6])
    tt = erfa.taitt(*erfa.utctai(*utc))
    to_fixed = erfa.c2t06a(tt[0], tt[1] + t / 86_400, utc[0], utc[1] + t / 86_400, 0, 0)
    np.testing.assert_allclose(environment.sky.to_earth_fixed(t), to_fixed, rtol=0, atol=1e-9)
    exact = erfa.trxp(to_fixed, igrf(erfa.rxp(to_fixed, environment.path(t)[:, :3]), ISS_EPOCH, 13))
    np.testing.assert_allclose(environment.field(t, 13), exact, rtol=0, atol=0.01)


def test_seeds_that_share_their_surroundings_get_the_truth_that_each_would_alone():
    def made(seed, settings):
        (segment,) = make_world(load_scenario("trmm", SHORT | {"orbit.node": 0.4321} | settings, seed=seed)).segments()
        return np.concatenate([*segment.truth.values(), *(c.values.ravel() for c in segment.channels.values())])

    cases = [(1, {}), (2, {}), (3, {"truth.sway": [0, 0.1, 0]}), (3, {"truth.field_degree": 2}), (3, {})]
    cases += [(3, {"truth.sensors.sun.delay": 0.5}), (3, {"truth.pointing": "sun"})]
    together = [made(*case) for case in cases]
    assert environment_of(load_scenario("trmm", {"orbit.node": 0.4321}))._shared
    for case, shared in zip(cases, together, strict=True):
        surroundings._shared_environment.cache_clear()
        np.testing.assert_array_equal(made(*case), shared)
