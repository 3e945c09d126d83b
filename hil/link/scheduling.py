"""Ask the operating system for punctuality. A refusal is a warning, never an error."""

import contextlib
import ctypes
import os
from collections.abc import Callable
from dataclasses import dataclass

LONGEST_SPIN = 0.01
_SET_TIMER_SLACK = 29
_FIFO_PRIORITY = 50


@dataclass(frozen=True)
class Pacing:
    """`spin` is how many seconds before each deadline the flight computer stops sleeping and watches the clock."""

    spin: float = 0.0
    core: int | None = None
    fifo: bool = False


def apply_pacing(pacing: Pacing, warn: Callable[[str], None]) -> None:
    # Linux otherwise rounds each wake-up by 50 microseconds.
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, ctypes.c_ulong(1), 0, 0, 0)
    try:
        if pacing.core is not None:
            os.sched_setaffinity(0, {pacing.core})
    except (OSError, AttributeError, OverflowError) as error:
        warn(f"warning: cannot pin the flight computer to core {pacing.core}: {error}")
    try:
        if pacing.fifo:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_FIFO_PRIORITY))
    except (OSError, AttributeError) as error:
        warn(f"warning: cannot give the flight computer SCHED_FIFO: {error}")
