"""Compile on every core. Helpers hand over their work through the cache."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock

from flightsw.jit.cache import NotCachedError, only_from_cache

T = TypeVar("T")

# Each helper compiles the shared kernels again, so more than this gain little.
_MOST_PROCESSES = 6
_PATIENCE_SECONDS = 300


def compile_all(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Each job's result. List the longest first, and at most 256. A job may be run again, or in another process."""
    done: dict[int, T] = {}
    with global_compiler_lock:
        for index, job in enumerate(jobs):
            with contextlib.suppress(NotCachedError), only_from_cache():
                done[index] = job()
        missing = [index for index in range(len(jobs)) if index not in done]
        processes = min(len(missing), int(numba.config.NUMBA_NUM_THREADS), _MOST_PROCESSES)
        # Elsewhere a fork is missing or unsafe, and a fresh interpreter would not know a notebook's tasks.
        if processes > 1 and sys.platform == "linux":
            _share(jobs, missing, processes - 1)
    return [done[index] if index in done else job() for index, job in enumerate(jobs)]


def _share(jobs: Sequence[Callable[[], object]], missing: Sequence[int], helpers: int) -> None:
    import multiprocessing

    if multiprocessing.current_process().daemon:
        return
    queue, inlet = os.pipe()
    os.write(inlet, bytes(missing))
    os.close(inlet)

    def help_out(parent: int) -> None:
        # Whatever fails here, the parent meets again and reports.
        with contextlib.redirect_stderr(None), contextlib.suppress(BaseException):
            while os.getppid() == parent and (taken := os.read(queue, 1)):
                jobs[taken[0]]()
        os._exit(0)

    started = []
    try:
        with warnings.catch_warnings(), contextlib.suppress(OSError):
            # Python warns of other threads, but these take no lock that one of them could hold.
            warnings.simplefilter("ignore", DeprecationWarning)
            for _ in range(helpers):
                helper = multiprocessing.get_context("fork").Process(target=help_out, args=(os.getpid(),), daemon=True)
                helper.start()
                started.append(helper)
        while taken := os.read(queue, 1):
            jobs[taken[0]]()
        for helper in started:
            helper.join(_PATIENCE_SECONDS)
    finally:
        os.close(queue)
        for helper in started:
            helper.kill()
            helper.join()
