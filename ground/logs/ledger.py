"""An account of all that reading a log skipped, reordered or doubted."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from flightsw.records import Array
from ground.data.errors import counted

# Each count of the summary's `log`: what it counts, and what to tell the user.
COUNTS: Final = {
    "without_time": ("row", "with no time skipped"),
    "before_epoch": ("row", "from before the epoch skipped"),
    "reset_clock": ("skipped row", "dated over a year before the rest, as after a clock reset"),
    "out_of_order": ("step", "back in time, mended by sorting"),
    "overlaps": (
        "apparent clock reset",
        "after which times come again: the passes were merged by time, so split the file if they are not on one clock",
    ),
    "incomplete": ("reading", "skipped as partly empty or not finite"),
    "duplicates": ("reading", "skipped as an exact repeat"),
    "same_time": ("reading", "kept with the time of the one before but another value"),
    "without_reference": ("reading", "of no use without a reference vector"),
    "bad_rows": ("row", "that could not be read skipped"),
    "dropouts": ("dropout", "of over ten usual intervals, across which one reading stands for the mean rate"),
}
_LINES_IN_FILE = 1 << 40


def places(file: int, lines: Array) -> Array:
    """One number for each row's file and line, which sorts in reading order."""
    return file * _LINES_IN_FILE + lines


def files_of(rows: Array) -> Array:
    return rows // _LINES_IN_FILE


class Ledger:
    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self._entries: dict[tuple[str, str], Array] = {}
        self.rows = 0
        self.notes: list[str] = []

    def count(self, kind: str, rows: Array, sensor: str = "") -> None:
        """`rows` are `places`. One that is counted again under the same heading counts once."""
        if len(rows):
            self._entries[kind, sensor] = np.union1d(self._entries.get((kind, sensor), rows), rows)

    def total(self, kind: str) -> int:
        return sum(len(rows) for (other, _), rows in self._entries.items() if other == kind)

    def sentences(self) -> list[str]:
        sentences = []
        for (kind, sensor), rows in self._entries.items():
            noun, what = COUNTS[kind]
            file, line = divmod(int(rows[0]), _LINES_IN_FILE)
            where = f"{'first at ' if len(rows) > 1 else ''}{self._paths[file]}, line {line}"
            sentences.append(f"{sensor and sensor + ': '}{counted(len(rows), noun)} {what} ({where})")
        return sentences

    def findings(self) -> dict[str, Any]:
        counts = {"rows": self.rows} | {kind: self.total(kind) for kind in COUNTS}
        return {"log": counts, "notes": [*self.sentences(), *self.notes]}
