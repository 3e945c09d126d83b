from datetime import UTC, datetime

import numpy as np
import pytest

from flightsw.models.geomagnetic import field_table, magnetic_field
from ground.environment.igrf import igrf


def onboard(positions, date, degree):
    table = field_table((date - datetime(2000, 1, 1, 12)).total_seconds(), degree)
    return np.array([magnetic_field(table, position) for position in positions])


@pytest.mark.parametrize(("year", "degree"), [(1995, 10), (1962, 1), (2022, 8), (2028, 13), (2035, 10)])
def test_the_field_matches_the_grounds(year, degree):
    random, date = np.random.default_rng(year), datetime(year, 8, 17)
    directions = random.standard_normal((200, 3))
    positions = directions * (random.uniform(6.4e6, 8e6, 200) / np.linalg.norm(directions, axis=1))[:, None]
    expected = igrf(positions, date.replace(tzinfo=UTC), degree)
    np.testing.assert_allclose(onboard(positions, date, degree), expected, rtol=0, atol=1e-6)


def test_the_poles_are_no_special_case():
    poles, date = np.array([[0, 0, 6.7e6], [0, 0, -6.7e6]]), datetime(1995, 3, 21)
    np.testing.assert_allclose(onboard(poles, date, 10), igrf(poles, date.replace(tzinfo=UTC), 10), rtol=0, atol=0.01)


def test_an_epoch_before_the_table_is_refused():
    with pytest.raises(ValueError, match="before 1955"):
        field_table(-2e9, 10)
