"""Pin work to a core."""

import contextlib
import os
from collections.abc import Iterator


@contextlib.contextmanager
def pinned(core: int | None) -> Iterator[None]:
    """Threads and processes that start meanwhile stay on that core for good."""
    if core is None:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
