"""Runs `robustness.py` in a process of its own, where a crash or a hang is a failure and not the end of the tests."""

import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, environment
from robustness import is_right

import hil
from ground import load_scenario
from ground.scenario import built_in_names


def trial(*arguments):
    command = [sys.executable, ROOT / "tests/robustness.py", *map(str, arguments)]
    done = subprocess.run(command, env=environment(NUMBA_BOUNDSCHECK="1"), capture_output=True, text=True, timeout=3000)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout).values()


SIZES = [(1, ["trmm"]), pytest.param(4, built_in_names(), marks=pytest.mark.slow)]


@pytest.mark.parametrize(("scale", "names"), SIZES)
@pytest.mark.thorough
def test_hostile_packets_cause_no_crash_and_are_counted(data, scale, names):
    for counts in trial("packets", 50_000 * scale, *names):
        assert counts["packets"] >= 50_000 * scale
        assert counts["rejected"] > counts["packets"] / 4


@pytest.mark.parametrize(("scale", "names"), SIZES)
@pytest.mark.thorough
def test_upsets_cause_no_crash_and_are_seldom_silently_wrong(scale, names):
    for counts in trial("upsets", 500 * scale, *names):
        assert counts["recovered"] > 0
        assert counts.get("silently wrong", 0) < 0.02 * sum(counts.values())


def test_a_scenario_can_flip_bits_and_the_same_seed_flips_the_same():
    def events(seed):
        scenario = load_scenario("spinner", {"faults": [{"kind": "upset", "rate": 0.3}]}, seed=seed)
        return [(event["t"], event["event"]) for event in hil.run(scenario).summary["events"]]

    assert "table_repaired" in dict(events(1)).values()
    assert events(1) == events(1) != events(2)


@pytest.mark.parametrize("column", ["qx", "bias_x", "sigma_bias_x"])
def test_an_estimate_with_a_nan_is_not_counted_as_right(column):
    values = {"time_ns": 5, "qx": 0.0, "qy": 0.0, "qz": 0.0, "qw": 1.0, "bias_x": 0.0, "sigma_bias_x": 1.0}
    clean = {name: np.array([value]) for name, value in values.items()}
    assert is_right(clean, clean)
    assert not is_right(clean | {column: np.array([np.nan])}, clean)
