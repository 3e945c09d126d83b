"""A second thread, for a call that lets go of Python's lock: a compiled loop, or a write."""

import threading
from collections.abc import Callable

from hil.interrupts import uninterrupted


class Background:
    """The call begins at once. `wait`, or the end of a `with` block, sees it finish and raises what it raised."""

    def __init__(self, call: Callable[[], object]) -> None:
        self._errors: list[BaseException] = []
        self._thread = threading.Thread(target=self._run, args=(call,))
        try:
            with uninterrupted():
                self._thread.start()
        except KeyboardInterrupt:
            # Nobody will hold this object, so nobody else would wait.
            self.wait()
            raise

    def _run(self, call: Callable[[], object]) -> None:
        try:
            call()
        except BaseException as error:
            self._errors.append(error)

    def wait(self) -> None:
        with uninterrupted():
            self._thread.join()
        if self._errors:
            raise self._errors.pop()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *details: object) -> None:
        self.wait()
