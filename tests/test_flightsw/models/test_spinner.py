import dataclasses

import numpy as np
import pytest
from helpers import ARCSEC
from scipy.spatial.transform import Rotation
from spinning import DIPOLE

import hil
from flightsw.kernels.rk4 import rk4_scratch
from flightsw.models import spinner
from ground import load_scenario
from ground.data.errors import InputError
from ground.truth import rigid_spinner
from ground.truth.spinner import body_of, first_state

EXTRA_STATES = [(), ("dipole",), ("inertia_ratio",), ("dipole", "inertia_ratio")]
SLIT, STAR = np.array([0.9, -0.2, -0.3]), np.array([0.3, -0.5, 0.8])


def model_with(extra):
    """Far from any symmetry, with torques so strong that every term of the Jacobian shows."""
    model = load_scenario("spinner").model
    guess = spinner.States(phi=0.7, psi=-1.9, theta=0.4, tau=-0.8, xi=2.1, momentum=27.0, eddy=5e9)
    model = dataclasses.replace(model, first_guess=guess, dipole=1e5, **{f"{name}_sigma": 1.0 for name in extra})
    return model.constants(), model.first_state()


def differences(function, x):
    """Central differences of fourth order, for a relative change in each state."""
    steps = np.diag(1e-4 * x)
    slopes = [8 * (function(x + h) - function(x - h)) - (function(x + 2 * h) - function(x - 2 * h)) for h in steps]
    return np.transpose(slopes) / 12e-4


def attitude_of(x):
    return Rotation.from_euler("ZY", [x[4], x[3]]) * Rotation.from_euler("ZXZ", [x[0], x[2], x[1]])


def rates(constants, x):
    rate, jacobian = np.zeros(len(x)), np.zeros((len(x), len(x)))
    spinner.derivative(constants, 700.0, x, np.eye(len(x)), rate, jacobian)
    return rate, jacobian


@pytest.mark.parametrize("extra", EXTRA_STATES)
def test_the_jacobian_matches_central_differences(extra):
    constants, x = model_with(extra)
    expected = differences(lambda x: rates(constants, x)[0], x)
    assert np.abs(expected[:6, 2:]).max(axis=0).min() > 1e-3
    np.testing.assert_allclose(rates(constants, x)[1] * x, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("extra", EXTRA_STATES)
def test_a_sighting_s_row_matches_central_differences(extra):
    constants, x = model_with(extra)

    def height(x):
        return SLIT @ attitude_of(x).inv().apply(STAR)

    gradient = np.zeros(len(x))
    delay = spinner.crossing_delay(constants, x, SLIT, STAR, gradient)
    slopes = differences(height, x) / x
    constants.field_strength = 0  # The sweep's rate leaves the torques out.
    sweep = slopes @ rates(constants, x)[0]
    np.testing.assert_allclose(gradient * sweep, slopes, atol=1e-8, rtol=0)
    assert delay == pytest.approx(-height(x) / sweep, rel=1e-8)


@pytest.mark.parametrize("tilted", [{}, {"truth.tau_deg": -45, "truth.theta_deg": 20}])
def test_the_averaged_model_follows_the_rigid_body(tilted):
    scenario = load_scenario("spinner", {"truth.dipole": DIPOLE, "model.dipole": DIPOLE, **tilted})
    truth, times = scenario.truth.options, np.arange(1001.0)
    exact = np.tile(first_state(truth), (len(times), 1))
    rigid_spinner.integrate(body_of(truth), times, exact, np.zeros(1, rigid_spinner.SCRATCH))
    x = np.array([getattr(truth, name) for name in scenario.model.states])
    constants, scratch, worst = scenario.model.constants(), np.zeros(1, rk4_scratch(7, 7))[0], 0.0
    for t in range(1, len(times)):
        spinner.propagate(constants, (t - 1) * 10**9, t * 10**9, x, np.eye(7), scratch)
        worst = max(worst, (attitude_of(x).inv() * Rotation.from_quat(exact[t, :4])).magnitude())
    print(f"worst {worst / ARCSEC:.3f} arcsec")
    assert worst < 0.25 * ARCSEC


@pytest.mark.parametrize("table", ["truth", "model.first_guess"])
@pytest.mark.parametrize("tau_deg", [0, -0.9, 0.5, 179.5, -180])
def test_a_spin_axis_at_the_pole_is_refused(table, tau_deg):
    with pytest.raises(InputError, match=r"tau.*within 1 deg of the coordinate pole"):
        load_scenario("spinner", {f"{table}.tau_deg": tau_deg})


def test_an_axis_that_turns_out_to_be_at_the_pole_is_still_found():
    stars = [{"azimuth_deg": a, "elevation_deg": e} for a, e in ((10, -15), (80, 2), (165, 15), (225, 2))]
    scenario = load_scenario("spinner", {"sensors.mapper.stars": stars, "model.first_guess.tau_deg": -3})
    # A log could hold this, though a simulation refuses it.
    object.__setattr__(scenario.truth.options, "tau", np.radians(-0.01))
    assert hil.run(scenario).errors["attitude"][-1] < 10 * ARCSEC
