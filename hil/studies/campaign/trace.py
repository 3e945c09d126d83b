"""A run's error and NEES at a few times, chosen so that runs of any length can be lined up."""

from collections.abc import Sequence
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames
from ground.data.series import Series, firsts
from ground.data.tables import stack

HEADLINES: Final = ("attitude", "angle")
"""The errors by which runs are ranked: whichever of them the scenario has."""
_STEPS: Final = 256


class Trace:
    """An observer that keeps the time, error, NEES and number of states of the first estimate in each step."""

    def __init__(self) -> None:
        self._series = Series(_STEPS, firsts)

    def add(self, batch: FlownFrames) -> None:
        if name := next((name for name in HEADLINES if name in batch.errors), None):
            values = np.abs(stack(batch.errors, (name, "nees", "nees_states")))
            self._series.add(batch.errors["time_ns"].clip(0), *values.T)

    def tobytes(self) -> bytes:
        return self._series.points().T.tobytes()


def line_up(traces: Sequence[bytes]) -> tuple[Array, Array]:
    """Each step's start in seconds, and (error, NEES, states) by run and step: NaN where a run has no estimate."""
    runs = [np.frombuffer(trace).reshape(-1, 4) for trace in traces]
    step_ns = 2 ** (int(max((run[-1, 0] for run in runs if len(run)), default=0)) // _STEPS).bit_length()
    table = np.full((len(runs), _STEPS, 3), np.nan)
    for row, run in zip(table, runs, strict=True):
        places, first = np.unique(run[:, 0] // step_ns, return_index=True)
        row[places.astype(int)] = run[first, 1:]
    seen = np.flatnonzero(np.isfinite(table[..., 0]).any(axis=0))
    return seen * (step_ns / NANOSECONDS), table[:, seen].transpose(2, 0, 1)
