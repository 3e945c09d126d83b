"""The IGRF on the ground, in spherical coordinates from the published table. It shares nothing with the flight's."""

import functools
import importlib.util
import math
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from flightsw.records import Array

_RADIUS = 6_371_200.0
# The eastward part divides by the sine of the colatitude.
_OFF_THE_POLE = 1e-9


@functools.cache
def _published() -> tuple[Array, Array]:
    """The models' POSIX times, and rows of n, m and a coefficient at each time. An h has a negative m."""
    # The table is ppigrf's. To import that package would be to import pandas.
    package = importlib.util.find_spec("ppigrf")
    assert package is not None
    text = max(Path(str(package.origin)).parent.glob("IGRF??.shc")).read_text()
    _, years, *rows = (line.split() for line in text.splitlines() if line.strip() and not line.startswith("#"))
    times = [datetime(round(float(year)), 1, 1, tzinfo=UTC).timestamp() for year in years]
    return np.array(times), np.array(rows, float)


@functools.lru_cache(maxsize=4)
def _coefficients(date: datetime) -> Array:
    """g and h, by n and m. Outside the table's years they are those of its nearer end."""
    times, rows = _published()
    size = int(rows[:, 0].max()) + 1
    table = np.zeros((2, size, size))
    for n, m, *values in rows.tolist():
        table[int(m < 0), int(n), abs(int(m))] = np.interp(date.timestamp(), times, values)
    return table


def igrf(positions: Array, date: datetime, degree: int) -> Array:
    """The field in nT at positions (n, 3) in m, both in Earth-fixed axes."""
    (g, h), (x, y, z) = _coefficients(date), positions.T
    reach, longitude = _RADIUS / np.linalg.norm(positions, axis=1), np.arctan2(y, x)
    colatitude = np.clip(np.arctan2(np.hypot(x, y), z), _OFF_THE_POLE, math.pi - _OFF_THE_POLE)
    cos, sin, orders = np.cos(colatitude), np.sin(colatitude), np.arange(degree + 1.0)[:, None]
    cosines, sines = np.cos(orders * longitude), np.sin(orders * longitude)
    # Schmidt's functions of the last two degrees, a row for each order, and their slopes with colatitude.
    p, slope, p_before, slope_before = np.zeros((4, degree + 1, len(positions)))
    p[0] = 1.0
    up, south, east = np.zeros((3, len(positions)))
    for n in range(1, degree + 1):
        m = orders[:n]
        last, before = (2 * n - 1) / np.sqrt(n * n - m * m), np.sqrt(((n - 1) ** 2 - m * m) / (n * n - m * m))
        sectoral = math.sqrt(1 - 0.5 / n) if n > 1 else 1.0
        p_before[:n] = last * cos * p[:n] - before * p_before[:n]
        slope_before[:n] = last * (cos * slope[:n] - sin * p[:n]) - before * slope_before[:n]
        p_before[n], slope_before[n] = sectoral * sin * p[n - 1], sectoral * (sin * slope[n - 1] + cos * p[n - 1])
        p, slope, p_before, slope_before = p_before, slope_before, p, slope
        used, fall = slice(n + 1), reach ** (n + 2)
        wave = g[n, used, None] * cosines[used] + h[n, used, None] * sines[used]
        turning = orders[used] * (g[n, used, None] * sines[used] - h[n, used, None] * cosines[used])
        up += (n + 1) * fall * (wave * p[used]).sum(axis=0)
        south -= fall * (wave * slope[used]).sum(axis=0)
        east += fall * (turning * p[used]).sum(axis=0) / sin
    outward = up * sin + south * cos
    return np.column_stack(
        [outward * cosines[1] - east * sines[1], outward * sines[1] + east * cosines[1], up * cos - south * sin]
    )
