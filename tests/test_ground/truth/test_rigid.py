import numpy as np
import pytest
from helpers import DEGREE, attitudes
from open_loop import flown_under
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation
from tumbles import free_motion

from ground import InputError, load_scenario
from ground.data.tables import stack
from ground.environment.surroundings import environment_of
from hil.flying.runner import make_world

EXACT = {"noise": 0, "bias_sigma": 0}
PERFECT = {
    "truth.sensors.gyro": EXACT | {"bias_walk": 0, "scale_sigma": 0},
    "truth.sensors.mag": EXACT | {"matrix_sigma": 0, "every": 1},
}


def fly(settings, name="cubesat"):
    """With no flight computer: the scenario, its truth, and each sensor's readings, NaN in a frame with none."""
    scenario = load_scenario(name, settings)
    return scenario, *flown_under(scenario)


def vectors(truth, name):
    return stack(truth, [f"{name}_{axis}" for axis in "xyz"])


def test_it_moves_as_scipy_finds_under_gravity_gradient_and_a_dipole():
    scenario, truth, _ = fly({"duration": 200})
    t, inertia, ours = truth["time_ns"] / 1e9, scenario.spacecraft.matrix, attitudes(truth)
    position, field = CubicSpline(t, vectors(truth, "position")), CubicSpline(t, environment_of(scenario).field(t, 10))

    def miss(gravity, magnetic):
        def torque(now, attitude):
            r, b = attitude.inv().apply([position(now), 1e-9 * field(now)])
            gradient = 3 * 3.986004418e14 / np.linalg.norm(r) ** 5 * np.cross(r, inertia @ r)
            return gravity * gradient + magnetic * np.cross([0.005, -0.003, 0.008], b)

        theirs, _ = free_motion(inertia, ours[0], vectors(truth, "rate")[0], t[[0, -1]], torque)
        return (theirs[-1].inv() * ours[-1]).magnitude() / DEGREE

    assert np.linalg.norm(vectors(truth, "rate")[0]) == pytest.approx(10 * DEGREE)
    assert miss(1, 1) < 1e-4 < 0.01 < min(miss(0, 1), miss(1, 0))


def test_with_no_torque_it_keeps_its_momentum_and_energy_for_an_orbit():
    scenario, truth, _ = fly({"duration": 5700, "truth.gravity_gradient": False, "truth.dipole": [0, 0, 0]})
    rates = vectors(truth, "rate")
    momenta = attitudes(truth).apply(rates @ scenario.spacecraft.matrix)
    assert np.ptp(momenta, axis=0).max() < 1e-9 * np.linalg.norm(momenta[0])
    energy = np.sum(rates * (rates @ scenario.spacecraft.matrix), axis=1)
    assert np.ptp(energy) < 1e-6 * energy[0]


def test_working_wheels_trade_momentum_with_the_body_and_make_none():
    free = {"duration": 5700, "truth.gravity_gradient": False, "truth.dipole": [0, 0, 0]}
    scenario = load_scenario("cubesat", free | {"truth.actuators.wheels.lag": 0.3})
    torques = 1e-4 * np.sin(np.outer(np.arange(22_801) / 4, [0.05, 0.07, 0.11, 0.13]))
    truth, reported = flown_under(scenario, wheels=torques)
    stored = reported["wheels"] @ scenario.sensors["wheels"].unit_axes
    momenta = attitudes(truth).apply(vectors(truth, "rate") @ scenario.spacecraft.matrix + stored)
    print(np.ptp(momenta, axis=0).max() / np.linalg.norm(momenta[0]))
    assert np.ptp(momenta, axis=0).max() < 1e-9 * np.linalg.norm(momenta[0]) < 1e-8 * np.abs(stored).max()


def test_actuators_have_their_limits_lag_and_friction_and_coils_reach_the_magnetometer():
    lags = {"truth.actuators.wheels.lag": 0.5, "truth.actuators.coils.lag": 0.25}
    scenario = load_scenario("cubesat", {"duration": 20, "truth.tumble": 0, **PERFECT, **lags})
    t = np.arange(81) / 4
    truth, read = flown_under(
        scenario, wheels=np.tile([1e-4, -1e-4, 1, 0], (81, 1)), coils=np.tile([9, 0.1, 0], (81, 1))
    )
    rising = 1e-4 * (-np.expm1(-1e-3 * t) / 1e-3 - (np.exp(-1e-3 * t) - np.exp(-2 * t)) / (2 - 1e-3))
    expected = np.column_stack([rising, -rising, np.minimum(10 * rising, 0.01), 0 * t])
    np.testing.assert_allclose(read["wheels"], expected, rtol=1e-4)
    np.testing.assert_allclose(read["coils"], np.outer(-np.expm1(-4 * t), [0.2, 0.1, 0]))
    earths = attitudes(truth).inv().apply(environment_of(scenario).field(t, 10))
    np.testing.assert_allclose(read["mag"] - earths, 1e5 * read["coils"], atol=1e-3)


def test_a_sensor_has_the_errors_that_it_is_given():
    base = {"duration": 100, **PERFECT}
    _, truth, exact = fly(base)
    turn, matrix = [0.02, -0.01, 0.03], np.array([[1.1, 0.02, 0], [0, 0.9, -0.03], [0.01, 0, 1]])
    errors = {
        "misalignment": turn,
        "matrix": matrix,
        "scale": 0.01,
        "bias_uT": [1, -2, 3],
        "quantum": 73,
        "range_uT": 20,
    }
    _, _, spoiled = fly(base | {f"truth.sensors.mag.{key}": value for key, value in errors.items()})
    expected = Rotation.from_rotvec(turn).inv().apply(exact["mag"]) @ (matrix + 0.01 * np.eye(3)).T + [1e3, -2e3, 3e3]
    np.testing.assert_allclose(spoiled["mag"], (73 * np.rint(expected / 73)).clip(-20_000, 20_000))
    assert np.abs(expected).max() > 20_000
    np.testing.assert_allclose(exact["gyro"][1:], (attitudes(truth)[:-1].inv() * attitudes(truth)[1:]).as_rotvec() * 4)
    np.testing.assert_allclose(
        fly(base | {"sensors.gyro.sampling": "instant"})[2]["gyro"][1:], vectors(truth, "rate")[1:]
    )


def test_a_late_sensor_reads_what_was_so_that_long_before():
    _, _, fine = fly({"duration": 20, "flight.period": 0.05, **PERFECT})
    _, _, late = fly({"duration": 20, **PERFECT, "truth.sensors.mag.delay": 0.6, "truth.sensors.gyro.delay": 0.5})
    np.testing.assert_allclose(late["mag"][3:], fine["mag"][3:-12:5], atol=0.5)
    np.testing.assert_allclose(late["gyro"][3:], fly({"duration": 20, **PERFECT})[2]["gyro"][1:-2], atol=1e-12)


def test_the_orbit_world_has_the_same_late_sensor():
    def field(delay):
        settings = {"duration": 50, "truth.sensors.mag": {"noise": 0, "delay": delay}}
        return next(make_world(load_scenario("trmm", settings)).segments()).channels["mag"].values

    np.testing.assert_allclose(field(2)[2:], field(0)[:-2], atol=1e-6)


def test_photodiodes_read_the_sun_and_the_earth_by_day_and_nothing_at_night():
    quiet = {
        "duration": 5700,
        "flight.period": 5,
        "tasks.control": False,
        "orbit.local_time": 12,
        "truth.sensors.css": {"noise": 0, "every": 1},
    }
    scenario, truth, bare = fly(quiet | {"truth.sensors.css.albedo": 0, "truth.sensors.css.albedo_sigma": 0})
    lit = bare["css"].any(axis=1)
    assert lit.mean() == pytest.approx(1 - np.arcsin(6378 / 6878) / np.pi, abs=0.01)
    sun = attitudes(truth).inv().apply(environment_of(scenario).sun(truth["time_ns"] / 1e9))
    np.testing.assert_allclose(bare["css"][lit], np.hstack([sun, -sun]).clip(0)[lit], atol=1e-4)
    shine = fly(quiet)[2]["css"] - bare["css"]
    assert shine.min() == 0 == shine[~lit].max() and 0.15 < shine.max() < 0.5


def test_the_segments_make_no_difference():
    whole, cut = (fly({"duration": 60, "link.batch": batch, "truth.sensors.mag.delay": 1})[2] for batch in (2048, 7))
    for name, values in whole.items():
        np.testing.assert_allclose(cut[name], values, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"spacecraft": False}, "needs spacecraft.inertia"),
        ({"truth.sensors.css.bias": [1, 0, 0]}, "css.bias does not apply"),
        ({"truth.sensors.css.noise": [1, 1, 1]}, "truth.sensors.css: noise must be one number"),
    ],
)
def test_what_cannot_be_simulated_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        make_world(load_scenario("cubesat", settings))
