"""The Earth's main magnetic field, from the IGRF's spherical harmonics.

The potential is written in direction cosines (Pines, AIAA Journal 11(11), 1973). That needs no trigonometry and no
scratch memory, and the poles are no special case.
"""

import functools
import math
import tomllib
from datetime import UTC, datetime
from importlib import resources
from typing import Any, Final

import numpy as np

from flightsw.jit import entry, kernel, shape
from flightsw.jit.lanes import Lanes, Memory, plain, spelt_out
from flightsw.kernels.vector import Values, Vector, dot
from flightsw.records import Array

MAX_DEGREE: Final = 13
_ORDERS_AT_ONCE = 4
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


@kernel
def _add_term(sums: Any, g: Any, h: Any, chain: Any, steps: Any, place: Any) -> tuple[Any, Any]:
    """Add one degree to an order's sums, and move on to the next.

    With A(n, m) the m-th derivative of Legendre's polynomial n at z, `p` is reach^(n - m) A(n, m) / A(m, m), and
    `slope` is the same for A(n, m + 1). The counters are real: converting integers is dear on a microcontroller.
    """
    (p, before, slope, rank), (height, reach, square) = chain, place
    weighted, share = rank * p, 1.0 / (steps + 1.0)
    sums = (
        sums[0] + g * p,
        sums[1] + h * p,
        sums[2] + g * slope,
        sums[3] + h * slope,
        sums[4] + g * weighted,
        sums[5] + h * weighted,
    )
    after = (rank + steps) * share * height * p - (rank - 1.0) * share * square * before
    return sums, (after, p, height * slope + reach * weighted, rank + 1.0)


@kernel
def _gradient_of(sums: Any, power: Any) -> tuple[Any, Any, Any, Any]:
    """An order's share along x, y and z, and outward."""
    g_sum, h_sum, g_slope, h_slope, g_radial, h_radial = sums
    _, cosine, sine, cosine_slope, sine_slope = power
    return (
        g_sum * cosine_slope + h_sum * sine_slope,
        h_sum * cosine_slope - g_sum * sine_slope,
        g_slope * cosine + h_slope * sine,
        g_radial * cosine + h_radial * sine,
    )


@kernel
def _next_power(power: Any, x: Any, y: Any, reach: Any) -> tuple[Any, ...]:
    """The order m, the parts of A(m, m) reach^(m + 2) (x + iy)^m, and their slopes with x."""
    order, cosine, sine, _, _ = power
    growth, order = (2.0 * order + 1.0) * reach, order + 1.0
    x, y, slope = growth * x, growth * y, growth * order
    return order, x * cosine - y * sine, x * sine + y * cosine, slope * cosine, slope * sine


@spelt_out(results=4)
def _gradient_in_lanes(table: Memory, x: Lanes, y: Lanes, place: tuple[Lanes, Lanes, Lanes]) -> list[Lanes]:
    """Several orders side by side."""
    size, zero, one = table.shape[0], x.like(0.0), x.like(1.0)
    powers, totals = [(zero, place[2], zero, zero, zero)], [zero] * 4
    for first in range(0, size, _ORDERS_AT_ONCE):
        orders = range(first, min(first + _ORDERS_AT_ONCE, size))
        sums, chain = (zero,) * 6, (one, zero, zero, x.like([2.0 * m + 1.0 for m in orders]))
        for k in range(size - first):
            g = x.like([table[m + k, m] if m + k < size else 0.0 for m in orders])
            h = x.like([table[max(m - 1, 0), m + k] if m + k < size else 0.0 for m in orders])
            sums, chain = plain(_add_term)(sums, g, h, chain, x.like(k), place)
        while len(powers) < orders.stop:
            powers.append(plain(_next_power)(powers[-1], x, y, place[1]))
        power = [x.like(list(part)) for part in zip(*powers[first:], strict=True)]
        shares = plain(_gradient_of)(sums, power)
        for lane in range(len(orders)):
            totals = [total + share[lane] for total, share in zip(totals, shares, strict=True)]
    return totals


@entry
def magnetic_field(table: Array, position: Values) -> Vector:
    """The field in nT at `position` (m), both in Earth-fixed axes."""
    square = dot(position, position)
    inverse = math.sqrt(square) * (1.0 / square)
    x, y, z, reach = position[0] * inverse, position[1] * inverse, position[2] * inverse, _RADIUS * inverse
    place, power = (reach * z, reach, reach * reach), (0.0, reach * reach, 0.0, 0.0, 0.0)
    done, along_x, along_y, along_z, radial = _gradient_in_lanes(table, x, y, place)
    for m in range(0 if done else shape(table)[0]):
        sums, chain, steps = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 2.0 * power[0] + 1.0), 0.0
        # For m = 0 any row will do, since the sine is 0.
        g_column, h_row = table[m:, m], table[max(m - 1, 0), m:]
        for k in range(len(h_row)):
            sums, chain = _add_term(sums, g_column[k], h_row[k], chain, steps, place)
            steps += 1.0
        share, power = _gradient_of(sums, power), _next_power(power, x, y, reach)
        along_x, along_y, along_z = along_x + share[0], along_y + share[1], along_z + share[2]
        radial += share[3]
    radial += z * along_z
    return radial * x - along_x, radial * y - along_y, radial * z - along_z
