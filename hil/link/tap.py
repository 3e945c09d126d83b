"""A copy of a link's latest traffic, in memory that another process can read. The writer never waits for it."""

from pathlib import Path
from typing import Final

import numpy as np

from flightsw.jit import entry
from flightsw.jit.wire import copy_bytes
from flightsw.records import Array, record

SIZE: Final = 1 << 23
TAP = record(
    **dict.fromkeys(("written", "latest", "session", "late_ns", "worst_late_ns", "missed"), "i8"), ring=("u1", SIZE)
)
"""`written` counts all bytes. The last piece began at `latest`, and the session at `session`."""
NO_TAP: Final = np.zeros(0, TAP)


def open_tap(path: Path | str | None) -> Array:
    if path is None:
        return NO_TAP
    taps = np.asarray(np.memmap(path, TAP, "r+", shape=1))
    # Written now, so that no frame pays for a page fault.
    taps["ring"][0, ::4096] = 0
    return taps


@entry
def tap_traffic(taps: Array, first: Array, second: Array) -> None:
    """Add one piece, in two parts that together are whole packets."""
    if len(taps) == 0 or len(first) + len(second) > SIZE // 2:
        return
    tap = taps[0]
    end = tap.written
    for part in (first, second):
        at = end % SIZE
        ahead = min(len(part), SIZE - at)
        copy_bytes(tap.ring, at, part, 0, ahead)
        copy_bytes(tap.ring, 0, part, ahead, len(part) - ahead)
        end += len(part)
    tap.latest, tap.written = tap.written, end


class TapReader:
    """It passes over what the writer has overtaken, and counts those bytes as `unseen`."""

    def __init__(self, path: str) -> None:
        self.tap = np.asarray(np.memmap(path, TAP, "r", shape=1))[0]
        self._at = self.unseen = 0

    def read(self) -> bytes:
        """Whole packets, of this session alone."""
        if self._at <= (session := int(self.tap["session"])):
            self._at, self.unseen = session, 0
        latest, end = int(self.tap["latest"]), int(self.tap["written"])
        # The other half is room for a piece that is being written and is not yet counted.
        start = self._at if end - self._at <= SIZE // 2 else latest
        at, ring = start % SIZE, self.tap["ring"]
        traffic: bytes = ring[at : at + end - start].tobytes() + ring[: max(at + end - start - SIZE, 0)].tobytes()
        if self.tap["written"] - start > SIZE // 2:
            traffic = b""
        self._at, self.unseen = end, self.unseen + end - self._at - len(traffic)
        return traffic
