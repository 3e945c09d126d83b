"""What a photodiode sees of the Earth, and the Sun's direction from a set of them."""

import math

from flightsw.jit import kernel
from flightsw.kernels.linalg import clamp
from flightsw.kernels.vector import Values, Vector, add, cross, dot, norm, scale, vector
from flightsw.models.orbit import EARTH_RADIUS
from flightsw.records import Array

# The Earth is lit unevenly, and light comes from beyond the terminator. These give the error of leaving that out.
_MODEL_ERROR, _TWILIGHT = 0.25, 0.3
# Fitted to the integral over a matt sphere, for heights from 300 to 2,700 km.
_SUNWARD = 0.0875
# Keeps the fit solvable where the lit normals do not span three dimensions.
_RIDGE = 1e-3
_FITS = 3


@kernel
def earth_view(position: Values, sun: Values) -> tuple[Vector, float, float]:
    """The nadir; `reach`, the Earth's radius over the orbit's; and `day`, the Sun's zenith cosine below, or 0."""
    distance = norm(position)
    nadir = scale(position, -1.0 / distance)
    return nadir, min(EARTH_RADIUS / distance, 1.0), max(-dot(nadir, sun), 0.0)


@kernel
def _view(down: float, reach: float) -> float:
    return reach * reach * down if down >= reach else 0.25 * reach * max(down + reach, 0.0) ** 2


@kernel
def earth_light(normal: Values, nadir: Values, reach: float, day: float) -> tuple[float, float]:
    """What an evenly lit Earth adds for an albedo of 1, and the sigma of that. The vectors share their axes."""
    view = _view(dot(normal, nadir), reach)
    return day * view, _MODEL_ERROR * view * (day + _TWILIGHT)


@kernel
def sphere_light(down: float, sunward: float, zenith: float, reach: float) -> float:
    """What a matt sphere adds. It mends two errors of `earth_light` that last for as long as the body holds still.

    `down` and `sunward` are the normal's cosines to the nadir and the Sun, and `zenith` is the Sun's, signed.
    """
    limb, cubed = math.sqrt(max(1.0 - reach * reach, 0.0)), reach * reach * reach
    risen = clamp(down / reach, -1.0, 1.0) if reach > 0.0 else 0.0
    # A cell that faces the horizon sees more than `_view` says. The ratio stands for asin(reach), to keep libm out.
    side_on = reach * ((14.0 + limb) / (9.0 + 6.0 * limb) - limb) / math.pi - 0.25 * cubed
    edge = 1.0 - risen * risen
    view = _view(down, reach) + side_on * edge * math.sqrt(edge)
    # The ground is brighter on the side that is nearer the Sun.
    return max(zenith * view + _SUNWARD * cubed * limb * (1.0 + risen) * (sunward + down * zenith), 0.0)


@kernel
def sun_direction(normals: Array, values: Array) -> Vector:
    """Least squares over the photodiodes that face the Sun. Its length is near 1 if they saw all of it."""
    sun = (0.0, 0.0, 0.0)
    for i in range(len(normals)):
        sun = add(sun, scale(normals[i], float(values[i])))
    for _ in range(_FITS):
        x, y, z, score = (_RIDGE, 0.0, 0.0), (0.0, _RIDGE, 0.0), (0.0, 0.0, _RIDGE), (0.0, 0.0, 0.0)
        for i in range(len(normals)):
            n = vector(normals[i])
            if dot(n, sun) > 0.0:
                x, y, z = add(x, scale(n, n[0])), add(y, scale(n, n[1])), add(z, scale(n, n[2]))
                score = add(score, scale(n, values[i]))
        solved = (dot(cross(y, z), score), dot(cross(z, x), score), dot(cross(x, y), score))
        sun = scale(solved, 1.0 / dot(x, cross(y, z)))
    return sun if math.isfinite(dot(sun, sun)) else (0.0, 0.0, 0.0)
