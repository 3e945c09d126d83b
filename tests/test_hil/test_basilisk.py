"""Basilisk as an independent truth, and as a peer in the benchmarks."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ARCSEC, DEGREE, EXAMPLES, PATIENCE, attitudes, environment, rms
from open_loop import flown_under
from other_tools import need_modules, script, serving, url_of
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from flightsw.protocol.codes import Outcome
from ground import load_scenario
from ground.environment.surroundings import environment_of

pytestmark = pytest.mark.thorough


@pytest.fixture(autouse=True)
def basilisk():
    need_modules("Basilisk")


def assert_chi_square(name, mean, terms):
    """A mean of squared unit normals must be within its 99.9% interval."""
    low, high = chi2.interval(0.999, terms) / np.float64(terms)
    print(f"{name}: {mean:.3f} of what is expected; allowed {low:.3f} to {high:.3f}")
    assert low < mean < high, name


def test_the_example_is_one_command():
    command = [sys.executable, EXAMPLES / "basilisk_truth.py", "--duration", "20"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    t, error, sigma, *_ = map(float, done.stdout.splitlines()[-2].split())
    assert t == 20
    assert error < 4 * sigma < 80


@pytest.mark.parametrize(("runs", "duration"), [(24, 60), pytest.param(100, 200, marks=pytest.mark.slow)])
def test_the_mekf_converges_with_errors_that_match_its_covariance(runs, duration):
    example = script("examples/basilisk_truth.py")
    scenario = load_scenario(example.SCENARIO)
    with serving(example.SCENARIO, "udp") as server:
        url = url_of(server)
        flights = [example.fly(scenario, url, seed, duration) for seed in range(runs)]
    assert all(flight.t[-1] == duration for flight in flights)
    last = np.array([flight.errors[-1] for flight in flights])
    attitude, bias = (rms(np.linalg.norm(part, axis=1)) / ARCSEC for part in np.hsplit(last, 2))
    print(f"last errors: {attitude:.2f} arcsec, {bias:.3f} deg/h")
    # One tracker reading is good to 41 arcsec, and the bias starts at 17 deg/h.
    assert attitude < 15
    assert bias < 0.5
    # Errors within a run are correlated, so each run gives one independent sample.
    assert_chi_square("last NEES", np.mean([flight.nees[-1] for flight in flights]) / 6, 6 * runs)
    for sensor, name in list(enumerate(scenario.sensors))[1:]:
        # Until then, the acquisition's cautious covariance still shows.
        late = [i for f in flights for i in f.innovations if i["sensor"] == sensor and i["time_ns"] > 10e9]
        assert len(late) == runs * (duration - 10)
        assert all(innovation["outcome"] == Outcome.USED for innovation in late)
        assert_chi_square(f"{name} innovations", np.mean([i["ratio"] for i in late]), 3 * len(late))


def test_our_truth_moves_as_basilisks_under_the_same_commands():
    from Basilisk.architecture import messaging

    steps, scenario = 10, load_scenario("cubesat", {"duration": 600})
    t, draw = np.arange(2401) / 4, np.random.default_rng(0)
    waves = np.sin(np.outer(t, draw.uniform(0.01, 0.2, 7)) + draw.uniform(0, 6, 7))
    torques, dipoles = 2e-5 * waves[:, :4], 0.2 * waves[:, 4:]
    truth, reported = flown_under(scenario, wheels=torques, coils=dipoles)
    # Basilisk's friction goes by a wheel's speed on the body, and ours by its momentum. Light wheels make them one.
    craft = script("examples/basilisk_cubesat.py").Spacecraft(scenario, 0, wheel_inertia=1e-10, steps_a_frame=steps)
    around, hub = environment_of(scenario), craft.body.hub
    hub.r_CN_NInit, hub.v_CN_NInit = around.path(t[:1]).reshape(2, 3).tolist()
    hub.sigma_BNInit = attitudes(truth)[0].as_mrp().tolist()
    hub.omega_BN_BInit = [truth[f"rate_{axis}"][0] for axis in "xyz"]
    # It has no IGRF, so it is given our field.
    field = messaging.MagneticFieldMsg().write(messaging.MagneticFieldMsgPayload())
    craft.coils.magInMsg.subscribeTo(field)
    craft.start()
    apart = []
    for frame, middle in enumerate(1e-9 * around.field(t[:-1] + 0.125, 10), 1):
        field.write(messaging.MagneticFieldMsgPayload(magField_N=middle.tolist()))
        craft.advance(torques[frame].tolist(), dipoles[frame].tolist())
        apart.append(craft.state().sigma_BN)
    apart = (attitudes(truth)[1:].inv() * Rotation.from_mrp(apart)).magnitude() / DEGREE
    print(f"at most {apart.max():.2g} deg apart")
    assert apart.max() < 0.01
    assert np.abs(reported["wheels"]).max() > 1e-3, "the wheels hold as much as the tumble does"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_our_flight_software_detumbles_and_points_basilisks_cubesat(seed):
    example = script("examples/basilisk_cubesat.py")
    rows = list(example.fly(load_scenario("cubesat", example.DARK_EARTH), "tcp", seed, 6000))
    handed_over = next(row["t"] for row in rows if row["mode"] == "point")
    errors = np.array([row["error"] for row in rows if row["t"] >= handed_over + 500]) / DEGREE
    print(f"points from {handed_over:.0f} s; 500 s later, {rms(errors):.2f} deg RMS and {errors.max():.2f} at worst")
    assert rows[0]["rate"] == pytest.approx(10 * DEGREE)
    assert handed_over < 4500 and errors.max() < 1


def test_the_benchmarks_whole_simulation_holds_the_nadir():
    assert np.isfinite(script("benchmarks/basilisk_cubesat_peers.py").whole_simulation())


def test_the_benchmark_filter_converges_and_is_checked():
    peers = script("benchmarks/basilisk_peers.py")
    assert np.isfinite(peers.inertial_ukf()(200))
    with pytest.raises(RuntimeError, match="does not count"):
        peers._Filter().run(1)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="pinning needs Linux")
def test_the_benchmark_loop_holds_and_leaves_our_cores_alone():
    cores = os.sched_getaffinity(0)
    assert np.isfinite(script("benchmarks/basilisk_cubesat_peers.py").closed_loop((min(cores), min(cores)))(200))
    assert os.sched_getaffinity(0) == cores
