"""How the command's own process collects and allocates. A program that imports us keeps its own ways."""

import atexit
import contextlib
import ctypes
import gc
import os
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    # Importing Numba and SciPy makes a million objects, and the collector would spend a fifth of start-up on them.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # No matrix here is large enough to share out, and each idle thread spins for a tenth of a second.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Polars would keep tens of MB from each log that it has read.
    os.environ.setdefault("_RJEM_MALLOC_CONF", "dirty_decay_ms:0,muzzy_decay_ms:0")
    if sys.platform == "linux":
        # A batch's arrays are used again with no page faults, and a whole log's go back to the system.
        with contextlib.suppress(AttributeError):
            libc = ctypes.CDLL(None)
            libc.mallopt(_MMAP_THRESHOLD, 6 << 20)
            libc.mallopt(_TRIM_THRESHOLD, 96 << 20)
