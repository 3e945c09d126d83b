"""A magnetometer's own offset, on the ground: as the unit turns, its readings lie on a sphere about that."""

from typing import Final

import numpy as np

from flightsw.records import Array
from ground.survey.members import Member

_MOST_READINGS: Final = 3000
# The offset must take away this much of the spread in length, and the readings must cover a cap about this deep.
_SPREAD_LEFT, _LEAST_DEPTH = 0.4, 0.08


def _spread(vectors: Array) -> float:
    lengths = np.linalg.norm(vectors, axis=1)
    return float(np.median(np.abs(lengths - np.median(lengths))))


def _centre(points: Array, weights: Array) -> Array:
    """Reweighted, so that readings near a magnet hardly count."""
    terms, squares = np.column_stack([2 * points, np.ones(len(points))]), np.square(points).sum(axis=1)
    for _ in range(25):
        fit = np.linalg.lstsq(terms * weights[:, None], squares * weights)[0]
        misfits = np.abs(squares - terms @ fit)
        weights = 1 / (1 + np.square(misfits / (3 * np.median(misfits) + 1e-300)))
    return np.asarray(fit[:3])


def take_out_hard_iron(member: Member) -> None:
    read = np.count_nonzero(member.values, axis=1) > 0
    points = member.values[read][:: 1 + read.sum() // _MOST_READINGS]
    # A magnet may be near for some of the time, so each half makes a start of its own.
    halves = (np.arange(len(points)) * 4 // len(points) + np.arange(4)[:, None]) % 4 < 2
    centre = min((_centre(points, half * 1.0) for half in halves), key=lambda centre: _spread(points - centre))
    lengths = np.linalg.norm(points - centre, axis=1)
    on_it = np.abs(lengths - np.median(lengths)) <= 3 * _spread(points - centre)
    depth = (
        np.sqrt(np.linalg.eigvalsh(np.cov((points - centre)[on_it].T / lengths[on_it]))[0]) if on_it.sum() > 20 else 0
    )
    if depth > _LEAST_DEPTH and _spread(points - centre) < _SPREAD_LEFT * _spread(points):
        member.values, member.bias = member.values - centre * read[:, None], centre
