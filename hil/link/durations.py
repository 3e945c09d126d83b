"""Distributions of measured times in fixed memory: counts in bins about 1% wide."""

import ctypes
import math
import time
from collections.abc import Sequence
from typing import Final

import numpy as np

from flightsw.jit import kernel
from flightsw.records import Array, Record, record

BINS_PER_OCTAVE: Final = 64
BINS: Final = 40 * BINS_PER_OCTAVE

DURATIONS = record(count="i8", least_ns="i8", worst_ns="i8", worst_frame="i8", bins=("i8", BINS))


@kernel
def add_duration(durations: Record, nanoseconds: int, frame: int) -> None:
    nanoseconds = max(nanoseconds, 0)
    if durations.count == 0 or nanoseconds < durations.least_ns:
        durations.least_ns = nanoseconds
    if durations.count == 0 or nanoseconds > durations.worst_ns:
        durations.worst_ns = nanoseconds
        durations.worst_frame = frame
    durations.count += 1
    durations.bins[min(int(BINS_PER_OCTAVE * math.log2(nanoseconds + 1.0)), BINS - 1)] += 1


def bin_centres() -> Array:
    """In seconds."""
    return (2.0 ** ((np.arange(BINS) + 0.5) / BINS_PER_OCTAVE) - 1) / 1e9


def quantile(durations: Record, share: float) -> float:
    """In seconds; 0 if nothing was measured."""
    if not durations.count:
        return 0.0
    place = min(int(np.searchsorted(np.cumsum(durations.bins), share * durations.count)), BINS - 1)
    return float(np.clip(bin_centres()[place], durations.least_ns / 1e9, durations.worst_ns / 1e9))


def median_p99_worst(durations: Record) -> tuple[float, float, float]:
    return quantile(durations, 0.5), quantile(durations, 0.99), int(durations.worst_ns) / 1e9


def named_quantiles(times: Sequence[float]) -> dict[str, float]:
    """What `median_p99_worst` gave, as the summary has it."""
    return dict(zip(("median", "p99", "worst"), times, strict=True))


def libc_address(name: str) -> int:
    """The address of a C library function, or 0 where the system has none."""
    try:
        return ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value or 0
    except (OSError, AttributeError, TypeError):
        return 0


def start_clock(probe: Record) -> None:
    """Let the executive's probe read the clock that `time.monotonic` reads. Without one, nothing is timed."""
    if hasattr(time, "CLOCK_MONOTONIC"):
        probe.clock, probe.clock_id = libc_address("clock_gettime"), time.CLOCK_MONOTONIC
