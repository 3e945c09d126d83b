"""What the user sees while waiting. All of it goes to standard error."""

import sys
import time
from typing import Any

from ground.data.flown_frames import FlownFrames

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 10.0


class Progress:
    """A bar on a terminal, and a line now and then in a log. Quick work shows neither."""

    def __init__(self, unit: str, total: int | None = None, quiet: bool = False) -> None:
        self.total, self._unit, self._quiet = total, unit, quiet
        self._done = 0
        self._shown = time.monotonic()
        self._bar: Any = None

    def advance(self, count: int) -> None:
        if self._quiet:
            return
        now = time.monotonic()
        if not self._done:
            self._shown = now
        self._done += count
        if sys.stderr.isatty() and (self._bar or now > self._shown + _QUIET_SECONDS):
            self._bar = self._bar or _start_bar(self._unit)
            self._bar.update(self._bar.task_ids[0], completed=self._done, total=self.total)
        elif now > self._shown + _LOG_SECONDS:
            self._shown = now
            print(f"{self._done:,}{f' of {self.total:,}' if self.total else ''} {self._unit}", file=sys.stderr)

    def add(self, batch: FlownFrames) -> None:
        """As an observer of a run, it counts frames."""
        self.advance(len(batch.packets["done"]))

    def close(self) -> None:
        if self._bar:
            self._bar.stop()


def _start_bar(unit: str) -> Any:
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    bar = progress.Progress(*columns, console=console.Console(stderr=True), transient=True)
    bar.add_task(unit)
    bar.start()
    return bar
