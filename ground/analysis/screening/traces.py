"""A fit's residuals, thinned for plotting."""

from collections import defaultdict
from typing import Final

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.series import Series

_ROWS_AT_ONCE: Final = 1 << 16


class ResidualTraces:
    """In sigmas, by a label such as "mag x": those that were `kept`, and those that were `refused`."""

    def __init__(self) -> None:
        self.kept: defaultdict[str, Series] = defaultdict(Series)
        self.refused: defaultdict[str, Series] = defaultdict(Series)

    def add(self, name: str, time_ns: Array, whitened: Array, used: Array) -> None:
        """`whitened` has three columns, or one."""
        labels = [f"{name} {axis}" for axis in "xyz"] if whitened.shape[1] > 1 else [name]
        for first in range(0, len(time_ns), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            times, kept = time_ns[rows] / NANOSECONDS, used[rows]
            for label, values in zip(labels, whitened[rows].T, strict=True):
                self.kept[label].add(times[kept], values[kept])
                self.refused[label].add(times[~kept], values[~kept])
