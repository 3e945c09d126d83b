import numpy as np
import pytest
from helpers import ARCSEC
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from spinning import pulses_of

from flightsw.protocol.codes import Outcome
from flightsw.services.star_identification import IDENTIFICATION
from ground import load_scenario
from ground.data.errors import InputError
from ground.telemetry.packets import packet_rows
from ground.truth import rigid_spinner
from ground.truth.identification import IdentificationScore
from ground.truth.spinner import body_of, first_state


def pulses(settings):
    """Their times, slits and stars."""
    return pulses_of(load_scenario("spinner", settings)).T


def test_sightings_come_when_the_independent_implementation_has_them():
    times, _, _ = pulses({"truth.noise": 0})
    np.testing.assert_allclose(
        times[[0, 1, 2, 399]], [1.1954247, 4.0858559, 4.7871782, 1030.4359354], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("torque", [{"eddy": 2e7}, {"dipole": 500.0}, {"gravity_gradient": True}])
def test_each_torque_moves_the_body_as_scipy_finds_in_inertial_axes(torque):
    truth = load_scenario("spinner", {"truth": {"eddy": 0.0, "tau_deg": -50, "theta_deg": 20, **torque}}).truth.options

    def rates(t, y, strength):
        axes, momentum = y[:9].reshape(3, 3), y[9:]
        inertia = axes @ np.diag(truth.inertia) @ axes.T
        omega = np.linalg.solve(inertia, momentum)
        up = Rotation.from_euler("XZ", [truth.inclination, truth.orbit_rate * t]).apply([1, 0, 0])
        field = truth.field_strength * (2 * up[2] * up + [0, 0, truth.field_offset - 1])
        moment = truth.eddy * np.cross(omega, field) + truth.dipole * axes[:, 2]
        gravity = 3 * truth.orbit_rate**2 * np.cross(up, inertia @ up) * truth.gravity_gradient
        return [*np.cross(omega, axes.T).T.ravel(), *strength * (np.cross(moment, field) + gravity)]

    times, states = np.array([0.0, 40.0]), np.tile(first_state(truth), (2, 1))
    rigid_spinner.integrate(body_of(truth), times, states, np.zeros(1, rigid_spinner.SCRATCH))
    first, last = Rotation.from_quat(states[:, :4])
    start = [*first.as_matrix().ravel(), *first.apply(truth.inertia * states[0, 4:])]

    def miss(strength):
        end = solve_ivp(rates, times, start, "DOP853", args=(strength,), rtol=1e-11, atol=1e-12).y[:9, -1]
        return (Rotation.from_matrix(end.reshape(3, 3)).inv() * last).magnitude() / ARCSEC

    assert miss(1) < 0.001 < 1 < miss(0)


def test_missed_sightings_and_false_pulses_leave_the_others_alone():
    span = {"duration": 5000, "truth.sightings": 0}
    clean, _, _ = pulses(span)
    times, _, stars = pulses({**span, "truth.missed": 0.2, "truth.false_pulses": 0.1})
    false = np.isnan(stars)
    assert set(times[~false]) < set(clean)
    assert np.count_nonzero(~false) / len(clean) == pytest.approx(0.8, abs=0.03)
    assert false.mean() == pytest.approx(0.1, abs=0.025)


def test_star_numbers_stop_when_told():
    times, _, stars = pulses({"truth.numbered_until": 100})
    assert np.isnan(stars).tolist() == (times > 100).tolist()


def test_the_field_of_view_leaves_out_the_stars_far_from_the_spin_plane():
    # The four stars lie 15.0, 2.3, 15.1 and 1.8 deg from it.
    assert set(pulses({"sensors.mapper.field_of_view_deg": 20})[2]) == {1, 3}
    with pytest.raises(InputError, match="no star crosses a slit"):
        pulses({"sensors.mapper.field_of_view_deg": 0.1})


def test_the_earth_hides_its_share_of_an_orbit():
    orbit = {"duration": 2 * np.pi / 0.001106, "truth.sightings": 0}
    hidden, clear = (len(pulses({**orbit, "sensors.mapper.earth_blockage": on})[0]) for on in (True, False))
    # The stars are near the orbit's plane, and the Earth is 136 deg wide.
    assert 1 - hidden / clear == pytest.approx(136 / 360, abs=0.01)


def test_identification_is_scored_against_the_true_star():
    score = IdentificationScore()
    score.expect({"time_ns": np.arange(7), "slit": np.zeros(7, int), "star": np.array([4, 5, 6, 7, -1, -1, 8])})
    outcomes = [Outcome.USED, Outcome.USED, Outcome.AMBIGUOUS, Outcome.UNIDENTIFIED, Outcome.USED, Outcome.AMBIGUOUS]
    verdicts = packet_rows(IDENTIFICATION, np.arange(6), outcome=outcomes, star=[4, 9, -1, -1, 4, -1])
    score.judge(verdicts[:2]), score.judge(verdicts[2:])
    expected = {"sightings": 5, "correct": 1, "wrong": 1, "ambiguous": 1, "false_pulses": 2, "false_accepted": 1}
    assert score.summary() == expected
