"""Let a step that must not be left half done finish before Ctrl-C takes effect."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_ENDINGS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    caught: list[int] = []
    # Only the main thread is ever interrupted, and only where a signal has a handler in Python.
    main = threading.current_thread() is threading.main_thread()
    handled = [ending for ending in _ENDINGS if main and callable(signal.getsignal(ending))]
    before = {ending: signal.signal(ending, lambda number, frame: caught.append(number)) for ending in handled}
    try:
        yield
    finally:
        for ending, handler in before.items():
            signal.signal(ending, handler)
    if caught:
        signal.raise_signal(caught[0])
