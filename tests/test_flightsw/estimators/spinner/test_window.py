import numpy as np
import pytest
from helpers import ARCSEC, read_csv, rms
from spinning import DIPOLE, DISTURBED, estimate_rows, final_difference, final_errors, run, shared_sightings, spin_error

from ground import load_scenario


def test_reaches_the_bound_with_an_honest_covariance_and_loses_no_sighting():
    results = [run(seed=seed) for seed in range(100)]
    total, nees = (np.array([result.errors[name][-1] for result in results]) for name in ("attitude", "nees"))
    spins = np.array([spin_error(result) for result in results])
    settled = np.median([np.flatnonzero(np.abs(spin) > 10)[-1] + 2 for spin in spins])
    print(f"spin {rms(spins[:, -1]):.2f}, total {rms(total) / ARCSEC:.2f}, NEES {nees.mean():.2f}, settled {settled}")
    assert rms(spins[:, -1]) <= 3
    assert rms(total) <= 7 * ARCSEC
    assert total.max() <= 60 * ARCSEC
    assert 5.5 <= nees.mean() <= 8.5
    assert settled <= 90
    assert {result.summary["sensors"]["mapper"]["used"] for result in results} == {400}
    assert not any(result.summary["events"] for result in results)


@pytest.mark.parametrize("row", [100, 250, 390])
def test_a_late_sighting_is_refused_but_still_gets_its_row(data, tmp_path, row):
    rows = shared_sightings(data)
    rows[row, 0] += 0.05
    late = estimate_rows(rows, tmp_path, load_scenario("spinner"))
    assert late.summary["sensors"]["mapper"]["reasons"] == {"gated": 1}
    assert len(late.estimates["t"]) == len(rows)
    assert final_difference(late.estimates, read_csv(data / "spinner/expected_window.csv")) < 2


@pytest.mark.parametrize("fault", ["late", "early", "wrong star"])
def test_survives_an_outlier_among_its_first_sightings(data, tmp_path, fault):
    scenario, expected = load_scenario("spinner"), read_csv(data / "spinner/expected_window.csv")
    for row in range(24):
        rows = shared_sightings(data)
        rows[row] += {"late": (0.05, 0, 0), "early": (-0.3, 0, 0), "wrong star": (0, 0, 1)}[fault]
        rows[row, 2] %= 4
        result = estimate_rows(rows, tmp_path, scenario)
        assert final_difference(result.estimates, expected) < 2
        assert [(event["event"], event["reason"]) for event in result.summary["events"]] == [
            ("reading_rejected", "gate")
        ]


def test_restarts_when_the_gate_keeps_refusing(data, tmp_path):
    rows = shared_sightings(data)
    rows[100:, 0] += 0.3
    result = estimate_rows(rows, tmp_path, load_scenario("spinner"))
    assert [(event["event"], event["reason"]) for event in result.summary["events"]] == [("restarted", "gate")]
    assert final_difference(result.estimates, read_csv(data / "spinner/truth.csv")) < 20


def test_process_noise_keeps_it_on_a_disturbed_spinner():
    errors = run(source=DISTURBED).errors
    assert rms(errors["attitude"][2000:]) < 15 * ARCSEC
    assert 4 <= errors["nees"][2000:].mean() <= 11


@pytest.mark.slow
def test_reaches_the_bound_at_4000_sightings():
    errors, _ = final_errors(100, {"truth.sightings": 4000})
    print(f"rms {rms(errors):.2f} arcsec")
    assert rms(errors) <= 2.3


@pytest.mark.slow
def test_median_error_on_a_disturbed_spinner():
    errors, nees = final_errors(100, source=DISTURBED)
    print(f"median {np.median(errors):.2f} arcsec, NEES {nees.mean():.2f}")
    assert np.median(errors) <= 11
    assert 4 <= nees.mean() <= 11


@pytest.mark.slow
def test_learns_the_dipole_and_the_inertia_ratio():
    unknown = {"model.dipole_sigma": 0.14, "model.inertia_ratio_sigma": 1e-3, "model.axial_inertia": 89.0}
    result = run({**unknown, "truth.dipole": DIPOLE, "truth.sightings": 4000})
    assert abs(result.errors["dipole"][-1]) < 0.1 * DIPOLE
    assert abs(result.errors["inertia_ratio"][-1]) < 1e-6 < 1e-4 < abs(result.errors["inertia_ratio"][0])
    assert result.errors["attitude"][-1] < 5 * ARCSEC
