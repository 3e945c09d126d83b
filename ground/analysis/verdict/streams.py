"""What lets the verdict watch a run of any length in fixed memory, however the run is cut into batches."""

from collections import deque
from collections.abc import Callable
from typing import Final

import numpy as np

from flightsw.records import Array

CHUNK: Final = 4096
_MOST_SPANS: Final = 512


class Chunks:
    """Hands columns (quantity, reading) on to `examine`, `CHUNK` readings at a time."""

    def __init__(self, examine: Callable[[Array], None]) -> None:
        self._examine = examine
        self._pieces: deque[Array] = deque()
        self._count = 0

    def add(self, columns: Array) -> None:
        if columns.shape[1]:
            self._pieces.append(columns)
            self._count += columns.shape[1]
        # Holding one chunk back means that the last is never short.
        while self._count >= 2 * CHUNK:
            self._examine(self._take(CHUNK))

    def finish(self) -> None:
        if self._count:
            self._examine(self._take(self._count))

    def _take(self, count: int) -> Array:
        taken, self._count = [], self._count - count
        while count:
            piece = self._pieces.popleft()
            if piece.shape[1] > count:
                self._pieces.appendleft(piece[:, count:])
            taken.append(piece[:, :count])
            count -= taken[-1].shape[1]
        return np.hstack(taken) if taken[1:] else taken[0]


class Spans:
    """`rows` of a start, an end and some totals. Spans that touch are joined, and so are the nearest of too many."""

    def __init__(self, totals: int = 0) -> None:
        self._rows = np.zeros((0, 2 + totals))
        self._marked: list[tuple[float, float]] = []

    @property
    def rows(self) -> Array:
        marked, self._marked = self._marked, []
        self.add(np.array(marked))
        return self._rows

    def mark(self, start: float, end: float) -> None:
        """One span with no totals. It waits for others, since to add one costs as much as to add hundreds."""
        self._marked.append((start, end))
        if len(self._marked) >= _MOST_SPANS:
            _ = self.rows

    def add(self, rows: Array) -> None:
        if not len(rows):
            return
        rows = np.vstack([self._rows, rows])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        gaps = rows[1:, 0] - np.maximum.accumulate(rows[:-1, 1])
        widest = np.argsort(-gaps, kind="stable")[: _MOST_SPANS - 1]
        firsts = np.append(0, np.sort(widest[gaps[widest] > 0]) + 1)
        ends, totals = np.maximum.reduceat(rows[:, 1], firsts), np.add.reduceat(rows[:, 2:], firsts)
        self._rows = np.column_stack([rows[firsts, 0], ends, totals])


def runs(mask: Array) -> tuple[Array, Array]:
    """Where each run of true values starts, and where it has stopped."""
    padded = np.concatenate([[False], mask, [False]])
    (edges,) = (padded[1:] != padded[:-1]).nonzero()
    return edges[::2], edges[1::2]
