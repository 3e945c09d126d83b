"""The telescope's plant, driven by hand."""

import numpy as np
import pytest
from helpers import ARCSEC
from scipy.integrate import solve_ivp

from ground.data.errors import InputError, RunError
from ground.data.readings import NO_READING, Segment
from ground.data.tables import select
from ground.scenario import load_scenario
from ground.telemetry.framer import Framer
from ground.truth.pointing import World

QUIET = {"truth.torque_noise": 0, "truth.noise": 0, "truth.angle_sigma": 0, "truth.rate_sigma": 0}
STILL = {"truth.disturbance_constant": 0, "truth.disturbance_cosine": 0}


def drive(settings, commands):
    """The segment of as many frames as there are commands, each of which answers its frame."""
    frames = {"duration": 0.1 * len(commands), "link.batch": 100_000}
    scenario = load_scenario("lst", settings | frames)
    (segment,) = World(scenario).segments()
    values, stamps = np.zeros((len(commands) + 1, 2, 1)), np.full((len(commands) + 1, 2), NO_READING)
    for row, command in enumerate([0.0, *commands]):
        if not segment.plant.step(segment.plant.memory, row, np.array([[0.0], [command]]), values[row], stamps[row]):
            raise RunError(segment.plant.failure(row))
    channels = Framer(scenario.load).channels(values[:-1], stamps[:-1])
    return Segment(segment.frames[:-1], channels, select(segment.truth, slice(-1)))


def test_the_motion_is_that_of_the_differential_equation():
    first = {"truth.angle": 1e-6, "truth.rate": -2e-6, "truth.disturbance_sine": 3e-6, "truth.disturbance_frequency": 2}
    commands = 1e-6 * np.random.default_rng(0).normal(size=31)
    truth = drive(QUIET | first, commands).truth

    def disturbance(t):
        return ARCSEC * (0.05 + 0.2 * np.cos(2 * t)) + 3e-6 * np.sin(2 * t)

    state = [1e-6, -2e-6]
    for k, command in enumerate(commands[:-1]):
        step = (0.1 * k, 0.1 * (k + 1))
        moved = solve_ivp(lambda t, x, u: [x[1], u + disturbance(t)], step, state, args=(command,), rtol=1e-11, atol=0)
        state = moved.y[:, -1]
    np.testing.assert_allclose([truth["angle"][-1], truth["rate"][-1]], state, rtol=1e-8)
    np.testing.assert_allclose(truth["disturbance"], disturbance(truth["time_ns"] / 1e9), atol=1e-18)


@pytest.mark.parametrize("delay", [0, 1, 5])
def test_a_command_is_delayed_limited_and_reported_as_applied(delay):
    commands = 1e-7 * np.arange(1, 21) * (-1) ** np.arange(20)
    segment = drive(QUIET | STILL | {"truth.delay": delay, "truth.max_command": 1e-6}, commands)
    applied = np.r_[np.zeros(delay), np.clip(commands, -1e-6, 1e-6)][:19]
    np.testing.assert_array_equal(segment.channels["command"].values[:, 0], applied)
    np.testing.assert_allclose(np.diff(segment.truth["rate"]), 0.1 * applied, atol=1e-20)


def test_the_noise_has_the_stated_levels():
    segment = drive(STILL, np.zeros(20_001))
    errors = segment.channels["angle"].values[:, 0] - segment.truth["angle"][1:]
    assert errors.std() / ARCSEC == pytest.approx(0.02297, rel=0.02)
    assert np.diff(segment.truth["rate"]).var() / ARCSEC**2 / 6.283e-13 == pytest.approx(1, rel=0.04)


def test_a_command_that_is_not_a_number_ends_the_run():
    with pytest.raises(RunError, match="diverged: the flight computer commanded nan"):
        drive({}, [0.0, np.nan])


def test_the_world_needs_its_actuator():
    with pytest.raises(InputError, match="one of kind actuator"):
        World(load_scenario("lst", {"sensors.command": False, "tasks.control": False}))
