from datetime import UTC, datetime

import erfa
import numpy as np
import ppigrf
import pytest

from ground.environment.igrf import igrf


@pytest.mark.parametrize(("year", "degree"), [(1995, 10), (1962, 1), (2022, 2), (2028, 13)])
def test_the_field_matches_ppigrf(year, degree):
    random, date = np.random.default_rng(year), datetime(year, 8, 17, 5)
    radius, longitude = random.uniform(6.4e6, 4e7, 200), random.uniform(-np.pi, np.pi, 200)
    colatitude = np.append(random.uniform(0, np.pi, 198), [1e-6, np.pi - 1e-6])
    up, south, east = ppigrf.igrf_gc(radius / 1e3, *np.degrees([colatitude, longitude]), date, max_degree=degree)
    to_local = erfa.ry(colatitude, erfa.rz(longitude, np.eye(3)))
    found = igrf(to_local[:, 2] * radius[:, None], date.replace(tzinfo=UTC), degree)
    np.testing.assert_allclose(
        erfa.rxp(to_local, found), np.column_stack([south[0], east[0], up[0]]), rtol=0, atol=1e-6
    )
