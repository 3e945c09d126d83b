"""Tell the user that the wait is a compilation, and on a terminal how far it has come."""

import functools
import sys
from typing import Any

from numba.core import event

_CLEAR_LINE = "\r\033[K"


class _Notice(event.Listener):  # type: ignore[misc]
    def __init__(self, what: str) -> None:
        self._what, self._depth, self._count = what, 0, 0

    def on_start(self, started: Any) -> None:
        self._depth += 1
        module = started.data["dispatcher"].py_func.__module__
        # Numba compiles a few small helpers of its own at every start, cache or no cache.
        if module.startswith("numba.") or sys.stderr is None:
            return
        if not self._count:
            self._show("")
            print(f"Compiling {self._what}; later runs will find it in the cache...", file=sys.stderr, flush=True)
        self._count += 1
        self._show(f"  function {self._count}, in {module}"[:79])

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if self._count and not self._depth:
            self._show("")

    def _show(self, progress: str) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            print(_CLEAR_LINE + progress, end="", file=sys.stderr, flush=True)


@functools.cache
def announce_compilation(what: str) -> None:
    event.register("numba:compile", _Notice(what))
