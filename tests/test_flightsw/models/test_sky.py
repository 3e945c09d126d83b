from datetime import UTC, datetime

import numpy as np
import pytest
from helpers import ARCSEC
from scipy.spatial.transform import Rotation

from flightsw.models.sky import calendar, earth_orientation_at, sun_at
from flightsw.records import filled
from ground.environment.sky import Sky


@pytest.mark.parametrize("year", [1975, 1995, 2026, 2050])
def test_the_sun_and_the_earth_agree_with_erfa_for_three_years(year):
    epoch = datetime(year, 8, 17, 5, 43, tzinfo=UTC)
    date = filled(**calendar((epoch - datetime(2000, 1, 1, 12, tzinfo=UTC)).total_seconds()))[0]
    times_ns = np.random.default_rng(year).integers(-(10**15), 10**17, 25)
    sky = Sky(epoch)
    suns, expected = np.array([sun_at(date, time_ns) for time_ns in times_ns]), sky.sun(times_ns / 1e9)
    distances = np.linalg.norm(expected, axis=1)
    assert (np.linalg.norm(np.cross(suns, expected), axis=1) / distances**2).max() < 12 * ARCSEC
    np.testing.assert_allclose(np.sum(suns * expected, axis=1), distances**2, rtol=3e-4)
    earths = Rotation.from_quat([earth_orientation_at(date, time_ns) for time_ns in times_ns])
    assert (earths * Rotation.from_matrix(sky.to_earth_fixed(times_ns / 1e9))).magnitude().max() < 1.2 * ARCSEC
