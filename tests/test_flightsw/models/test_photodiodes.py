import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flightsw.models.photodiodes import earth_light, earth_view, sphere_light, sun_direction
from ground.truth.twins.photodiodes import earthshine

EARTH, POSITION = 6_378_137.0, np.array([0.6, 0.0, 0.8]) * 6_878_137.0
DIRECTIONS = Rotation.random(120, rng=0).apply([1.0, 0, 0])
FACES = np.vstack([np.eye(3), -np.eye(3)])
PYRAMID = np.array([[1, 0, 1], [0, 1, 1], [-1, 0, 1], [0, -1, 1]]) / np.sqrt(2)


def summed_over_the_ground(normal, sun):
    """By area, where the truth sums by solid angle."""
    k = np.arange(40_000) + 0.5
    height, azimuth = 1 - k / len(k) * (1 - EARTH / np.linalg.norm(POSITION)), np.pi * (1 + 5**0.5) * k
    level = np.sqrt(1 - height**2)
    cap = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), height])
    ups = Rotation.align_vectors(POSITION, [0, 0, 1])[0].apply(cap)
    distances = np.linalg.norm(EARTH * ups - POSITION, axis=1)
    rays = (EARTH * ups - POSITION) / distances[:, None]
    angles = 2 * np.pi * EARTH**2 * (1 - height[-1]) / len(k) * -(rays * ups).sum(axis=1) / distances**2
    return np.sum(angles / np.pi * (rays @ normal).clip(0) * (ups @ sun).clip(0))


def test_the_truths_albedo_is_the_integral_and_the_onboard_one_is_within_three_sigma():
    for normal, sun in zip(DIRECTIONS[:60], DIRECTIONS[60:], strict=True):
        exact = summed_over_the_ground(normal, sun)
        assert earthshine(normal, POSITION, sun) == pytest.approx(exact, abs=0.006)
        light, sigma = earth_light(normal, *earth_view(POSITION, sun))
        assert abs(light - exact) < 3 * sigma + 0.005


def test_the_spheres_light_is_several_times_nearer_the_integral():
    errors = []
    for normal, sun in zip(DIRECTIONS[:60], DIRECTIONS[60:], strict=True):
        nadir, reach, day = earth_view(POSITION, sun)
        both = (
            sphere_light(normal @ nadir, normal @ sun, -sun @ nadir, reach),
            earth_light(normal, nadir, reach, day)[0],
        )
        errors.append(np.subtract(both, summed_over_the_ground(normal, sun)))
    sphere, even = np.abs(errors).max(axis=0)
    # The ground's brightness is taken as linear across the cap, which is least true over the terminator. The worst
    # error is there, at 0.020 against 0.058, so it falls just short of a third.
    assert sphere < 0.025 and sphere < even / 2.5


@pytest.mark.parametrize(("normals", "lowest"), [(FACES, -1), (PYRAMID, 0.6)])
def test_the_sun_is_found_from_any_set_that_sees_it(normals, lowest):
    for sun in DIRECTIONS[DIRECTIONS[:, 2] > lowest]:
        np.testing.assert_allclose(sun_direction(normals, (normals @ sun).clip(0)), sun, atol=0.01)
    assert not any(sun_direction(normals, np.zeros(len(normals))))
