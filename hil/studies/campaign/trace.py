"""A run's error and NEES at a few times, chosen so that runs of any length can be lined up."""

from collections.abc import Sequence
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.flown_frames import FlownFrames
from ground.data.tables import stack

HEADLINES: Final = ("attitude", "angle")
"""The errors by which runs are ranked: whichever of them the scenario has."""
ROW: Final = np.dtype([("place", "<u2"), ("error", "<f4"), ("nees", "<f4"), ("states", "<f4")])
_MOST_PLACES: Final = 256


def _coarser(rows: Array, halvings: int) -> Array:
    places, firsts = np.unique(rows["place"].astype(np.int64) >> halvings, return_index=True)
    rows = rows[firsts]
    rows["place"] = places
    return rows


class Trace:
    """An observer that keeps the first estimate in each step of 2^`shift` ns. Steps double as the run grows."""

    def __init__(self) -> None:
        self.shift = 0
        self.rows = np.zeros(0, ROW)

    def add(self, batch: FlownFrames) -> None:
        name = next((name for name in HEADLINES if name in batch.errors), None)
        time_ns = np.maximum(batch.errors["time_ns"], 0)
        if name is None or not len(time_ns):
            return
        shift = max(self.shift, (int(time_ns[-1]) // _MOST_PLACES).bit_length())
        places, firsts = np.unique(time_ns >> shift, return_index=True)
        new = np.zeros(len(places), ROW)
        new["place"] = places
        with np.errstate(over="ignore"):
            new["error"], new["nees"], new["states"] = np.abs(
                stack(batch.errors, (name, "nees", "nees_states"))[firsts].T
            )
        self.rows, self.shift = _coarser(np.append(_coarser(self.rows, shift - self.shift), new), 0), shift


def line_up(traces: Sequence[tuple[int, bytes]]) -> tuple[Array, Array]:
    """The start of each step in seconds, and the rows (run, step) with NaN where a run has no estimate."""
    shift = max(shift for shift, _ in traces)
    table = np.zeros((len(traces), _MOST_PLACES), ROW)
    table["error"] = table["nees"] = table["states"] = np.nan
    for run, (own, content) in zip(table, traces, strict=True):
        rows = np.frombuffer(content, ROW)
        rows = rows if own == shift else _coarser(rows, shift - own)
        run[rows["place"]] = rows
    seen = np.flatnonzero(np.isfinite(table["error"]).any(axis=0))
    return seen * (2.0**shift / NANOSECONDS), table[:, seen]
