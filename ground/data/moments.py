"""Statistics of a series that is seen a piece at a time."""

import math

import numpy as np

from flightsw.records import Array


class Moments:
    """Mean, root mean square, worst and last of a series, skipping NaN."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = self._squares = self._worst = self._last = 0.0

    def add(self, values: Array) -> None:
        values = np.asarray(values, float)
        if not len(values):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if not math.isfinite(total := values.sum()):
                values = values[np.isfinite(values)]
                total = values.sum()
            if len(values):
                self.count += len(values)
                self._sum += float(total)
                self._squares += float(np.square(values).sum())
                self._worst = max(self._worst, float(values.max()), -float(values.min()))
                self._last = float(values[-1])

    @property
    def mean(self) -> float:
        return self._sum / self.count

    def error(self) -> dict[str, float]:
        return {"rms": math.sqrt(self._squares / self.count), "worst": self._worst, "final": self._last}
