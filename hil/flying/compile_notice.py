"""Tell the user, once, that the wait is a compilation."""

import sys
from typing import Any

from numba.core import event


class _Notice(event.Listener):  # type: ignore[misc]
    def __init__(self, what: str) -> None:
        self._what = what

    def on_start(self, started: Any) -> None:
        # Numba compiles a few small helpers of its own at every start, cache or no cache.
        if self._what and not started.data["dispatcher"].py_func.__module__.startswith("numba."):
            print(f"Compiling {self._what}; later runs will find it in the cache...", file=sys.stderr, flush=True)
            self._what = ""

    def on_end(self, ended: Any) -> None:
        pass


def announce_compilation(what: str) -> None:
    event.register("numba:compile", _Notice(what))
