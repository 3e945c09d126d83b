"""Basilisk as an independent truth, and as a peer in the benchmarks."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ARCSEC, EXAMPLES, PATIENCE, environment, rms
from other_tools import need_modules, script, serving, url_of
from scipy.stats import chi2

from flightsw.protocol.codes import Outcome
from ground import load_scenario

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
