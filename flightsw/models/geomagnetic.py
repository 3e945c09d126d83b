"""The Earth's main magnetic field, from the IGRF's spherical harmonics.

The potential is written in direction cosines (Pines, AIAA Journal 11(11), 1973). That needs no trigonometry and no
scratch memory, and the poles are no special case.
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
from flightsw.records import Array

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


@entry
def magnetic_field(table: Array, position: Values) -> Vector:
    """The field in nT at `position` (m), both in Earth-fixed axes.

    With A(n, m) the m-th derivative of Legendre's polynomial n at z, `p` is reach^(n + 2) A(n, m), and `slope` is the
    same for A(n, m + 1). The counters are real, because converting integers is dear on a microcontroller.
    """
    inverse = 1.0 / math.sqrt(dot(position, position))
    x, y, z, reach = position[0] * inverse, position[1] * inverse, position[2] * inverse, _RADIUS * inverse
    diagonal = square = reach * reach
    # The parts of (x + iy)^m, and m times those of the power before.
    cosine, sine, cosine_slope, sine_slope = 1.0, 0.0, 0.0, 0.0
    along_x = along_y = along_z = radial = order = 0.0
    for m in range(shape(table)[0]):
        p, before, slope = diagonal, 0.0, 0.0
        rank, steps = 2.0 * order + 1.0, 0.0
        g_sum = h_sum = g_slope = h_slope = g_radial = h_radial = 0.0
        # For m = 0 any row will do, since the sine is 0.
        g_column, h_row = table[m:, m], table[max(m - 1, 0), m:]
        for k in range(len(h_row)):
            g, h = g_column[k], h_row[k]
            g_sum, h_sum = g_sum + g * p, h_sum + h * p
            g_slope, h_slope = g_slope + g * slope, h_slope + h * slope
            weighted = rank * p
            g_radial, h_radial = g_radial + g * weighted, h_radial + h * weighted
            slope = reach * (z * slope + weighted)
            share = 1.0 / (steps + 1.0)
            p, before = (rank + steps) * share * reach * z * p - (rank - 1.0) * share * square * before, p
            rank, steps = rank + 1.0, steps + 1.0
        along_x += g_sum * cosine_slope + h_sum * sine_slope
        along_y += h_sum * cosine_slope - g_sum * sine_slope
        along_z += g_slope * cosine + h_slope * sine
        radial += g_radial * cosine + h_radial * sine
        diagonal *= (2.0 * order + 1.0) * reach
        order += 1.0
        cosine_slope, sine_slope = order * cosine, order * sine
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
    radial += z * along_z
    return radial * x - along_x, radial * y - along_y, radial * z - along_z
