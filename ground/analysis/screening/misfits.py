"""Stretches in which a sensor's residuals are not its noise. Residuals are whitened, in the sensor's axes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy.special import chdtri

from flightsw.records import Array

SIGNIFICANT: Final = 42.0
"""A chi-square of three degrees of freedom is this large once in 200 million tries."""
UNDERSTATED: Final = 2.0
"""Residuals whose variance is this many times the stated one show that the noise is wrong."""
BURST: Final = 3
"""So many bad readings in a row are a fault, and no longer outliers."""
_SHORTEST: Final = 4
_PLACES: Final = 4  # to each window's length
# Real sensors have slow errors, which a long enough mean always shows. Under this many sigma they are let be.
_HARMLESS_OFFSET: Final = 0.75
_FEWEST: Final = 20


@dataclass(frozen=True)
class Misfit:
    """Rows `first` up to `stop`, with the chi-square of what is wrong there."""

    square: float
    first: int
    stop: int


def white_scatter(residuals: Array, freedom: int) -> float:
    """The variance of the white part, by medians of second differences, which neither drifts nor faults move."""
    if len(residuals) < _FEWEST:
        return 1.0
    squares = np.square(np.diff(residuals, 2, axis=0), dtype=float).sum(axis=1) / 6
    scatter = float(np.median(squares) / chdtri(freedom, 0.5))
    return scatter / (1 + 4 / np.sqrt(len(residuals))) if np.isfinite(scatter) else 1.0


def misfits(residuals: Array, freedom: int) -> Iterator[Misfit]:
    """Windows of every length and place whose mean or size is too large. They overlap."""
    count = len(residuals)
    if count < _SHORTEST:
        return
    squares = np.square(residuals, dtype=float).sum(axis=1)
    scatter = float(np.clip(np.median(squares) / chdtri(freedom, 0.5), 1, UNDERSTATED))
    totals = np.zeros((count + 1, 4))
    np.cumsum(np.column_stack([residuals, squares]), axis=0, out=totals[1:])
    for length in {min(_SHORTEST << i, count) for i in range(count.bit_length())}:
        firsts = np.append(np.arange(0, count - length, max(length // _PLACES, 1)), count - length)
        means = (totals[firsts + length] - totals[firsts]) / length
        offset, size = np.square(means[:, :3]).sum(axis=1) / scatter, means[:, 3] / (freedom * scatter)
        # Wilson and Hilferty's cube root makes a chi-square normal.
        spread = 2 / (9 * freedom * length)
        by_size = np.where(size > UNDERSTATED, (np.cbrt(size) - 1 + spread) ** 2 / spread, 0)
        worst = np.maximum(np.where(offset > _HARMLESS_OFFSET**2, offset * length, 0), by_size)
        for at in np.flatnonzero(worst > SIGNIFICANT):
            yield Misfit(float(worst[at]), int(firsts[at]), int(firsts[at]) + length)
