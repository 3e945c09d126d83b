"""The loops over a sensor's innovations. Arrays have a row for each quantity and a column for each reading."""

import math
from typing import Final

import numpy as np

from flightsw.jit.long_loops import long_loop
from flightsw.records import Array

TOLERATED_RATIO: Final = 2.0
"""Of variances. With noise this much above its stated size, a sigma is still good to within a half."""
JUMP: Final = 4.5
"""Sigmas between one innovation and the next."""
HARMLESS_MEAN: Final = 1.5
"""A mean under this many sigmas of the prediction cannot have moved the estimate by five."""
# A refused reading does no harm, so it counts for no more than this chi-square: it takes three in a row to be flagged.
_REFUSED_SQUARE: Final = 50.0
_MOST_SIGMAS, _MOST_POWER = 1e3, 25.0

# The quantities of a reading, or their totals over several. The whitened innovation follows them, in the sensor's
# axes and then in inertial axes, where an error in the attitude stands still.
START, END, COUNT, FREEDOM, SQUARE, REFUSED, POWER, LAGGED, LENGTH, CAPPED, GAIN, MEANS = range(12)


@long_loop(outputs=2)
def fill_quantities(
    times: Array,
    values: Array,
    variance: Array,
    gain: Array,
    used: Array,
    freedom: Array,
    squares: Array,
    lengths: Array,
    inertial: Array,
    columns: Array,
    steps: Array,
) -> None:
    """From `Residuals`; `squares` and `inertial` may be empty. `steps` gets the time, and each axis's sigma,
    innovation and gain.
    """
    axes = len(values)
    for k in range(len(times)):
        power = gains = 0.0
        for i in range(axes):
            sigma = np.sqrt(variance[i, k])
            white = values[i, k] / sigma if sigma > 0 else 0.0
            if not abs(white) < _MOST_SIGMAS:
                # A number that is not finite is as wrong as any can be.
                white = -_MOST_SIGMAS if white < 0 else _MOST_SIGMAS
            share = gain[i, k] if used[k] else 0.0
            steps[1 + i, k], steps[1 + axes + i, k], steps[1 + 2 * axes + i, k] = sigma, white * sigma, share
            columns[MEANS + i, k], power, gains = white, power + white * white, gains + share
        square, length = squares[k] if len(squares) else power, lengths[k] * lengths[k]
        square = square if square < 1e6 else 1e6
        steps[0, k] = columns[START, k] = columns[END, k] = times[k]
        columns[COUNT, k], columns[FREEDOM, k], columns[SQUARE, k] = 1.0, freedom[k], square
        columns[REFUSED, k], columns[LENGTH, k] = 0.0 if used[k] else 1.0, length if length < 100.0 else 100.0
        columns[CAPPED, k], columns[GAIN, k] = square if used[k] else min(square, _REFUSED_SQUARE), gains
        columns[POWER, k] = min(power, _MOST_POWER)
        # The test of size sees to large innovations, and one of them must not make a mean by itself.
        for i in range(axes if power > _MOST_POWER else 0):
            columns[MEANS + i, k] /= np.sqrt(power / _MOST_POWER)
        if axes == 3:
            a = b = c = 0.0
            if inertial.shape[1]:
                x, y, z, w = inertial[0, k], inertial[1, k], inertial[2, k], inertial[3, k]
                a, b, c = columns[MEANS, k], columns[MEANS + 1, k], columns[MEANS + 2, k]
                u, v, t = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
                a, b, c = a + w * u + y * t - z * v, b + w * v + z * u - x * t, c + w * t + x * v - y * u
            if not abs(a + b + c) < math.inf:
                a = b = c = 0.0
            columns[MEANS + 3, k], columns[MEANS + 4, k], columns[MEANS + 5, k] = a, b, c


@long_loop(outputs=1)
def mark_large_steps(steps: Array, large: Array) -> None:
    """Those from one reading to the next that may be a `JUMP`, beyond what the filter's own correction explains."""
    axes = (len(steps) - 1) // 3
    for k in range(len(large)):
        square = 0.0
        for i in range(1, 1 + axes):
            step = steps[axes + i, k + 1] - (1 - steps[2 * axes + i, k]) * steps[axes + i, k]
            square += step * step / (steps[i, k + 1] * steps[i, k + 1])
        large[k] = not square < 1.99 * JUMP**2


@long_loop(outputs=1)
def fill_lagged(columns: Array) -> None:
    """Each whitened innovation times the one before."""
    for k in range(columns.shape[1]):
        product = 0.0
        for i in range(MEANS, min(MEANS + 3, len(columns)) if k else 0):
            product += columns[i, k] * columns[i, k - 1]
        columns[LAGGED, k] = product


@long_loop(outputs=1)
def add_up(columns: Array, flagged: Array, sums: Array) -> None:
    """Running totals of what is not flagged, from a first column of zeros."""
    for i in range(len(sums)):
        sums[i, 0] = 0.0
    for k in range(len(flagged)):
        for i in range(len(sums)):
            sums[i, k + 1] = sums[i, k] if flagged[k] else sums[i, k] + columns[i, k]


@long_loop(outputs=1)
def flag_windows(starts: Array, width: int, sums: Array, size_limit: float, mean_limit: float, flagged: Array) -> bool:
    """Flag the windows whose chi-square or mean is over its limit, in sigmas. Returns whether there was one."""
    found = False
    for start in starts:
        stop = start + width
        freedom = max(sums[FREEDOM, stop] - sums[FREEDOM, start], 1.0)
        square = (sums[CAPPED, stop] - sums[CAPPED, start]) / TOLERATED_RATIO
        failed = False
        if square > freedom and (width > 1 or sums[REFUSED, stop] - sums[REFUSED, start] < 0.5):
            # Wilson and Hilferty's approximation.
            spread = 2 / (9 * freedom)
            root = 1 - spread + size_limit * np.sqrt(spread)
            failed = square > freedom * root * root * root
        size, count = 0.0, max(sums[COUNT, stop] - sums[COUNT, start], 1.0)
        for i in range(MEANS, len(sums) if width > 1 else 0):
            size = max(size, abs(sums[i, stop] - sums[i, start]))
        if size * size > mean_limit * mean_limit * count:
            gain = max(sums[GAIN, stop] - sums[GAIN, start], 0.0)
            failed = failed or size > HARMLESS_MEAN * np.sqrt(gain / freedom) * count
        if failed:
            flagged[start:stop], found = True, True
    return found


@long_loop(outputs=0)
def survey_means(sums: Array, limit: float) -> tuple[float, int]:
    """Of the windows between running totals, on the worst axis for each: the sum of their totals' squares, and how
    many have a mean that is over `limit` sigmas and not harmless.
    """
    most_squares, most_large = 0.0, 0
    for i in range(MEANS, len(sums)):
        squares, large = 0.0, 0
        for k in range(1, sums.shape[1]):
            size, count = abs(sums[i, k] - sums[i, k - 1]), max(sums[COUNT, k] - sums[COUNT, k - 1], 1.0)
            squares += size * size
            if size * size > limit * limit * count:
                gain = max(sums[GAIN, k] - sums[GAIN, k - 1], 0.0)
                freedom = max(sums[FREEDOM, k] - sums[FREEDOM, k - 1], 1.0)
                large += 1 if size > HARMLESS_MEAN * np.sqrt(gain / freedom) * count else 0
        most_squares, most_large = max(most_squares, squares), max(most_large, large)
    return most_squares, most_large
