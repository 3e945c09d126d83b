"""The Earth's main magnetic field, from the IGRF's spherical harmonics.

The solid harmonics come from Cunningham's recursions in Cartesian coordinates (Montenbruck and Gill,
Satellite Orbits, 3.2.4 and 3.2.5). They need no trigonometry, and the poles are no special case.
"""

import functools
import math
import tomllib
from datetime import UTC, datetime
from importlib import resources
from typing import Final

import numpy as np

from flightsw.jit import entry, shape
from flightsw.kernels.vector import Values, Vector, dot
from flightsw.records import REAL, Array, Layout, Record, record

MAX_DEGREE: Final = 13
_RADIUS = 6_371_200.0
_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)


@functools.cache
def _igrf() -> tuple[list[int], list[list[float]]]:
    table = tomllib.loads(resources.files(__package__).joinpath("igrf.toml").read_text())
    return table["years"], table["rows"]


def field_table(epoch: float, degree: int) -> Array:
    """Unnormalised coefficients in nT, `epoch` seconds after J2000: g(n, m) at [n, m], and h(n, m) at [m - 1, n].

    After the model's last year they stay as they were then.
    """
    years, rows = _igrf()
    times = [(datetime(year, 1, 1, tzinfo=UTC) - _J2000).total_seconds() for year in years]
    if epoch < times[0]:
        raise ValueError(f"the epoch is before {years[0]}, where the field table begins")
    table = np.zeros((degree + 1, degree + 1))
    for row in rows:
        n, m = int(row[0]), abs(int(row[1]))
        if n <= degree:
            schmidt = math.sqrt(2 * math.factorial(n - m) / math.factorial(n + m)) if m else 1.0
            table[(m - 1, n) if row[1] < 0 else (n, m)] = schmidt * np.interp(epoch, times, row[2:])
    return table


def field_scratch(degree: int) -> Layout:
    """The cosine and sine harmonics of three successive degrees."""
    return record(v=(REAL, 3, degree + 2), w=(REAL, 3, degree + 2))


@entry
def magnetic_field(table: Array, position: Values, scratch: Record) -> Vector:
    """The field in nT at `position` (m), both in Earth-fixed axes."""
    v, w = scratch.v, scratch.w
    reach = _RADIUS / dot(position, position)
    x, y, z, shrink = position[0] * reach, position[1] * reach, position[2] * reach, _RADIUS * reach
    v[0, 0], w[0, 0] = math.sqrt(shrink), 0.0
    bx = by = bz = 0.0
    # The gradient of the terms of degree n is made of the harmonics of degree n + 1.
    for n in range(shape(table)[0]):
        new, last, older = (n + 1) % 3, n % 3, (n + 2) % 3
        odd = 2 * n + 1
        for m in range(n):
            inverse = 1.0 / (n + 1 - m)
            v[new, m] = (odd * z * v[last, m] - (n + m) * shrink * v[older, m]) * inverse
            w[new, m] = (odd * z * w[last, m] - (n + m) * shrink * w[older, m]) * inverse
        v[new, n], w[new, n] = odd * z * v[last, n], odd * z * w[last, n]
        v[new, n + 1] = odd * (x * v[last, n] - y * w[last, n])
        w[new, n + 1] = odd * (x * w[last, n] + y * v[last, n])
        bx += table[n, 0] * v[new, 1]
        by += table[n, 0] * w[new, 1]
        bz += (n + 1) * table[n, 0] * v[new, 0]
        for m in range(1, n + 1):
            g, h, lower = table[n, m], table[m - 1, n], (n - m + 2) * (n - m + 1)
            bx += 0.5 * (g * v[new, m + 1] + h * w[new, m + 1] - lower * (g * v[new, m - 1] + h * w[new, m - 1]))
            by += 0.5 * (g * w[new, m + 1] - h * v[new, m + 1] + lower * (g * w[new, m - 1] - h * v[new, m - 1]))
            bz += (n - m + 1) * (g * v[new, m] + h * w[new, m])
    return bx, by, bz
