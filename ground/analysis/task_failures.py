"""What to tell the user about tasks that failed in flight."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from flightsw.checks import is_uncompiled
from flightsw.jit.calls import RAISED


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
