"""Time the frames of a run by flying them again, from the same memory, in a compiled loop.

A frame is a pure function of the arena, so every repeat does the same work. What differs between repeats is the
host's doing, and the least of them is what the code itself costs.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np

from flightsw.checks import is_uncompiled
from flightsw.core.computer import FlightComputer, internals, run_uplink
from flightsw.core.executive import read_clock
from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.kernels.linalg import matrix_product
from flightsw.records import Array
from ground.data.errors import InputError, RunError
from ground.telemetry.packets import frame_bounds, read_only_bytes
from hil.link.durations import start_clock

_CLOCK_READINGS: Final = 2001
_REFERENCE_RUNS: Final = 200
_REFERENCE_SIZE: Final = 12


@dataclass(frozen=True)
class Laps:
    """`ns` is (repeat, frame, row). There is a row for each task, -1 where it did not run, and last the whole frame."""

    frames: Array
    ns: Array


@entry
def _read_clock_often(probe: Array, readings: Array) -> None:
    for i in range(len(readings)):
        readings[i] = read_clock(probe[0])


@entry
def _time_reference(probe: Array, result: Array, matrix: Array, ns: Array) -> None:
    for i in range(len(ns)):
        began = read_clock(probe[0])
        matrix_product(result, matrix, matrix)
        ns[i] = read_clock(probe[0]) - began


@entry
def _lap(buses: Array, wiring: Array, probes: Array, data: Array, starts: Array, stops: Array, ns: Array) -> None:
    probe, tasks = probes[0], ns.shape[1] - 1
    for k in range(len(starts)):
        run_uplink(buses[0], wiring[0], probe, data, starts[k], stops[k])
        if probe.each_task:
            for task in range(tasks):
                ns[k, task] = probe.task_ns[task]
        else:
            ns[k, tasks] = probe.total_ns


class Stopwatch:
    """Give it all of a run's traffic, in order.

    For each piece, `clock_costs` has the ns of a reading of the clock, and `references` those of a fixed computation.
    """

    def __init__(self, load: Load, repeats: int) -> None:
        if is_uncompiled():
            raise InputError("uncompiled code cannot be timed: leave out --no-jit")
        self._computer, self._rows, self._repeats = FlightComputer(load), len(load.tasks) + 1, repeats
        self._internals = internals(self._computer)
        self._probe = self._internals[2]
        start_clock(self._probe[0])
        if not self._probe[0].clock:
            raise RunError("this system has no clock_gettime, so nothing can be timed")
        self.clock_costs: list[float] = []
        self.references: list[float] = []

    def _clock_cost(self) -> float:
        """The mean without interruptions. A median would be 0 on a clock that ticks more slowly than it is read."""
        readings = np.empty(_CLOCK_READINGS, np.int64)
        _read_clock_often(self._probe, readings)
        steps = np.diff(readings)
        return float(steps[steps <= np.percentile(steps, 99)].mean())

    def _reference(self) -> float:
        result, matrix = np.ones((2, _REFERENCE_SIZE, _REFERENCE_SIZE))
        ns = np.empty(_REFERENCE_RUNS, np.int64)
        _time_reference(self._probe, result, matrix, ns)
        return float(np.median(ns))

    def time(self, traffic: bytes, frames: Array) -> Laps:
        """`frames` are the numbers of the frames in `traffic`."""
        data = read_only_bytes(traffic)
        starts, stops = frame_bounds(traffic)
        ns = np.zeros((self._repeats, len(frames), self._rows), np.int64)
        before, costs, references = self._computer.arena.copy(), [], []
        # The first pass of all is flown twice, because it pays for loading the code.
        for repeat in [0] * (not self.clock_costs) + list(range(self._repeats)):
            # The whole frame has a pass of its own, with no clock readings inside it.
            for each_task in (True, False):
                self._computer.arena[:] = before
                self._probe["each_task"] = each_task
                _lap(*self._internals, data, starts, stops, ns[repeat])
            costs.append(self._clock_cost())
            references.append(self._reference())
        self.clock_costs.append(min(costs))
        self.references.append(float(np.median(references)))
        return Laps(frames, np.where(ns < 0, -1, np.maximum(ns - round(min(costs)), 0)))
