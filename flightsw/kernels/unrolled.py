"""The square-root filter's inner steps on small matrices, with their rows in registers.

The arithmetic is that of the ordinary kernels, to the last bit.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from flightsw.jit.lanes import PIECE, Lanes, Memory, spelt_out

Row: TypeAlias = list[Lanes]
"""In pieces of `PIECE` lanes."""


def _sum(terms: Iterable[Lanes]) -> Lanes:
    return functools.reduce(operator.add, terms)


def _row(numbers: Sequence[Any], like: Lanes) -> Row:
    return [like.like(list(numbers[j : j + PIECE])) for j in range(0, len(numbers), PIECE)]


def _product(a: Row, b: Row) -> Lanes:
    """As `rows.row_product`, and the same in each lane, so that it need not be spread again."""
    sums = _sum(piece.padded(PIECE, -0.0) for piece in map(operator.mul, a, b))
    halves = sums + sums[[2, 3, 0, 1]]
    return halves + halves[[1, 0, 3, 2]]


def _combined(factors: Sequence[Lanes], rows: Sequence[Row]) -> Row:
    return [_sum(map(operator.mul, factors, pieces)) for pieces in zip(*rows, strict=True)]


def _less(row: Row, factor: Lanes, other: Row) -> Row:
    return [mine - factor[: len(theirs)] * theirs for mine, theirs in zip(row, other, strict=True)]


def _gram_schmidt(root: Memory, rows: list[Row]) -> None:
    squares, lower = [], [list[Any]([0.0] * len(rows)) for _ in rows]
    for k, pivot in enumerate(rows):
        square = _product(pivot, pivot)
        share, lower[k][k] = square.reciprocal(), 1.0
        squares.append(square[0])
        for i in range(k + 1, len(rows)):
            along = _product(rows[i], pivot) * share
            lower[i][k], rows[i] = along[0], _less(rows[i], along, pivot)
    # Last, and several at once, because a square root would hold up a division.
    lengths = [piece.sqrt() for piece in _row(squares, squares[0])]
    for i, numbers in enumerate(lower):
        known = (length.only(i + 1 - PIECE * j) for j, length in enumerate(lengths))
        root.set_row(i, map(operator.mul, _row(numbers, squares[0]), known))


# Many more would no longer fit in the registers.
@spelt_out(most_elements=128)
def triangularise_unrolled(wide: Memory, root: Memory) -> None:
    """As `square_root.triangularise`."""
    # Read number by number, the rows come straight from the caller's registers, however it stored them.
    n, width = wide.shape
    _gram_schmidt(root, [_row([wide[i, j] for j in range(width)], wide[0, 0]) for i in range(n)])


@spelt_out()
def carry_root_unrolled(root: Memory, transition: Sequence[Sequence[Lanes]], noise: Sequence[Lanes]) -> None:
    """As `multiplicative._carry_root`."""
    held = [root.row(i) for i in (3, 4, 5, 0, 1, 2)]
    rows: list[list[Any]] = [
        [number for piece in row for number in piece] + [0.0] * 6
        for row in (*(_combined(factors, held) for factors in transition), *held[:3])
    ]
    for i in range(3):
        rows[i][6 + i], rows[i][9 + i], rows[3 + i][9 + i] = noise[i], noise[3], noise[4]
    _gram_schmidt(root, [_row(row, noise[0]) for row in rows])


@spelt_out(results=1)
def potter_steps_unrolled(root: Memory, seen: Sequence[Memory], limit: Lanes, out: Sequence[Memory]) -> Row:
    """As `multiplicative._potter_steps`."""
    (n, _), (rows, residual, noise), (correction, innovations, totals) = root.shape, seen, out
    held, square = [root.row(i) for i in range(n)], root[0, 0].like(0.0)
    x = square.like([0.0] * n)
    for axis in range(3):
        row = [rows[axis, i] for i in range(3)]
        f, innovation = _combined(row, held[:3]), residual[axis] - _sum(map(operator.mul, row, x))
        total = noise[axis] + _product(f, f)
        shrink, weighted = 1.0 / (total + (total * noise[axis]).sqrt()), innovation / total[0]
        spreads = [_product(each, f) for each in held]
        held = [_less(each, shrink * spread, f) for each, spread in zip(held, spreads, strict=True)]
        x, square = x + x.like([spread[0] for spread in spreads]) * weighted, square + innovation * weighted
        innovations[axis], totals[axis] = innovation, total[0]
    with square.if_at_most(limit):
        for i, each in enumerate(held):
            root.set_row(i, each)
    for i, number in enumerate(x):
        correction[i] = number
    return [square]


@spelt_out(most_elements=64)
def whiten_unrolled(lower: Memory, sensitivity: Memory, residual: Memory, information: Memory, score: Memory) -> None:
    """As `predictive._whiten`."""
    (m, _), (q,), rows = lower.shape, score.shape, list[Lanes]()
    for i in range(m):
        row = residual[i].like([*(sensitivity[i, j] for j in range(q)), residual[i]])
        for k, earlier in enumerate(rows):
            row -= lower[i, k] * earlier
        rows.append(row * lower[i, i])
    for i in range(q):
        totals = _sum(row[i] * row for row in rows) + 0.0
        score[i] += totals[q]
        for j in range(i + 1):
            information[i, j] += totals[j]


@spelt_out(most_elements=64)
def pack_unrolled(root: Memory, packed: Memory) -> None:
    """As `square_root.pack_covariance`."""
    n, m = root.shape
    totals = [root[0, 0].like(0.0)] * n
    # A column at a time, so that only the totals need registers.
    for k in range(m):
        column = totals[0].like([root[i, k] for i in range(n)])
        totals = [total + root[i, k] * column[: i + 1] for i, total in enumerate(totals)]
    for place, total in enumerate(number for row in totals for number in row):
        packed[place] = total
