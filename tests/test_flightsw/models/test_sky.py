"""The board's own Sun and Earth, against ERFA."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flightsw.jit import entry
from flightsw.jit.decorators import in_precision
from flightsw.models.sky import calendar, earth_orientation_at, sun_at
from flightsw.records import filled
from ground.environment.sky import Sky

ARCSEC = np.radians(1 / 3600)


@pytest.mark.parametrize("real", ["f8", "f4"])
def test_they_follow_erfa_for_five_years_from_any_epoch(real):
    sun, earth = (in_precision(function, np.dtype(real)) for function in (sun_at, earth_orientation_at))

    @entry
    def both(date, time_ns):
        return sun(date[0], time_ns), earth(date[0], time_ns)

    random = np.random.default_rng(0)
    for year in range(1995, 2056, 10):
        epoch = datetime(year, random.integers(1, 13), 17, 5, tzinfo=UTC)
        since_j2000 = (epoch - datetime(2000, 1, 1, 12, tzinfo=UTC)).total_seconds()
        date = filled(**{name: np.dtype(real).type(value) for name, value in calendar(since_j2000).items()})
        times, sky = np.sort(random.uniform(0, 5 * 365 * 86_400, 12)), Sky(epoch)
        suns, earths = map(np.array, zip(*(both(date, round(t * 1e9)) for t in times), strict=True))
        expected = sky.sun(times)
        sines = np.linalg.norm(np.cross(suns, expected), axis=1) / np.sum(expected**2, axis=1)
        assert sines.max() < 15 * ARCSEC
        np.testing.assert_allclose(np.linalg.norm(suns, axis=1), np.linalg.norm(expected, axis=1), rtol=3e-4)
        turns = Rotation.from_quat(earths) * Rotation.from_matrix(sky.to_earth_fixed(times))
        assert turns.magnitude().max() < 3 * ARCSEC
