import numpy as np
import pytest
from alignment_cases import EXTENDED, OUTLIERS, STAGGERED, shared_mounts, simulate
from helpers import ARCSEC, read_csv, rms
from scipy.spatial.transform import Rotation

import ground
from ground.truth.slews import World, attitude


def test_the_motion_and_mounts_are_those_of_an_independent_simulation(data):
    case, log = simulate(), read_csv(data / "alignment" / "log.csv")
    theirs = np.column_stack([log[f"gyro_{axis}"][1:] for axis in "xyz"])
    # Each has its own noise of 0.042 arcsec/s, on rates of 500.
    assert rms(case.channels["gyro"].values - theirs) == pytest.approx(np.sqrt(2) * 0.042 * ARCSEC, rel=0.1)
    for name, mount in shared_mounts(data, "prelaunch").items():
        assert case.scenario.sensors[name].mount == pytest.approx(mount, abs=1e-12)


def sighting_errors(case, name):
    channel = case.channels[name]
    body = Rotation.from_quat(attitude(case.scenario.truth.options, channel.time_ns).as_quat())
    to_inertial = body * Rotation.from_quat(case.true_mounts[name])
    return np.linalg.norm(to_inertial.apply(channel.values) - channel.references, axis=1)


def test_sightings_have_the_stated_times_noise_and_field():
    case = simulate(STAGGERED)
    for name, first, noise in (("st1", 1, 5), ("st2", 4, 5), ("sun", 8, 15)):
        assert case.channels[name].time_ns.tolist() == [t * 10**9 for t in range(first, 3601, 10)]
        assert rms(sighting_errors(case, name)) == pytest.approx(np.sqrt(2) * noise * ARCSEC, rel=0.1)
    assert np.degrees(np.abs(case.channels["st1"].values[:, :2]).max()) == pytest.approx(4, abs=0.1)


def test_outliers_change_nothing_else():
    clean, dirty = simulate(), simulate(OUTLIERS)
    wild = sighting_errors(dirty, "st1") > 100 * ARCSEC
    assert wild[0] and 1 < wild.sum() == dirty.world.findings()["outliers"]["st1"] < 15
    assert sighting_errors(dirty, "st1")[wild] == pytest.approx(600 * ARCSEC, abs=25 * ARCSEC)
    assert np.array_equal(clean.channels["st1"].values[~wild], dirty.channels["st1"].values[~wild])


def test_the_readings_do_not_depend_on_how_the_run_is_cut():
    settings = {**EXTENDED, **OUTLIERS, "duration": 100, "sensors.q": {"kind": "attitude", "noise": 1e-5}}
    whole = simulate(settings).channels
    pieces = list(World(ground.load_scenario("alignment", {**settings, "link.batch": 7})).segments())
    for name, channel in whole.items():
        joined = np.concatenate([piece.channels[name].values for piece in pieces])
        np.testing.assert_allclose(joined, channel.values, rtol=1e-13)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"truth.offsets.st3": 1}, "unknown sensor in .truth. 'st3'"),
        ({"truth.offsets.st1": -1}, "offsets must be"),
        ({"truth.first_outlier": "gyro"}, "unknown sensor"),
        ({"sensors.angle": {"kind": "angle", "noise": 1}}, "only gyro, vector and attitude"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ground.InputError, match=message):
        simulate(settings)
