"""What to tell the user about tasks that failed in flight."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from flightsw.checks import is_uncompiled
from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.jit.calls import RAISED
from flightsw.protocol.codes import Event
from ground.data.errors import RunError
from ground.data.flown_frames import FlownFrames


def _cause(status: float) -> str:
    if status != RAISED:
        return f"it returned the status {status:g}"
    if is_uncompiled():
        return "it raised an exception"
    checked = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
    return f"it {'went out of bounds or ' if checked else ''}raised an exception; --no-jit shows the line"


def failure_notes(events: Iterable[Mapping[str, Any]]) -> list[str]:
    """A line for the first failure of each task among a summary's events."""
    notes: dict[str, str] = {}
    for event in events:
        if event["event"] == "task_failed":
            note = f"the task {event['task']} failed at {event['t']:,g} s: {_cause(event['value'])}"
            notes.setdefault(event["task"], note)
    return list(notes.values())


class EstimatorGuard:
    """An observer that stops the run when an estimator's own failure has disabled it. It must come last."""

    def __init__(self, load: Load) -> None:
        self._estimators = {number: name for number, (name, task) in enumerate(load.tasks.items()) if task.estimates}

    def add(self, batch: FlownFrames) -> None:
        events = batch.packets["event"]
        for row in events[events["code"] == Event.TASK_FAILED]:
            if name := self._estimators.get(int(row["task"])):
                time = int(row["time_ns"]) / NANOSECONDS
                raise RunError(f"the estimator {name} failed at {time:,g} s: {_cause(float(row['value']))}")
