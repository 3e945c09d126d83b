"""Score the flight computer's star identification against what really crossed the slit."""

from collections import Counter
from typing import Any

import numpy as np

from flightsw.protocol.codes import Outcome
from flightsw.protocol.packets import NO_STAR
from flightsw.records import Array
from ground.data.tables import Table, join, length, select

_COUNTS = ("sightings", "correct", "wrong", "ambiguous", "false_pulses", "false_accepted")


class IdentificationScore:
    """Covers the pulses that went up without a star number. One that never gets a verdict is not identified."""

    def __init__(self) -> None:
        self._waiting: Table = {name: np.zeros(0, np.int64) for name in ("time_ns", "slit", "star")}
        self._counts: Counter[str] = Counter()

    def expect(self, pulses: Table) -> None:
        """`star` is the truth: NO_STAR for a false pulse."""
        false = int(np.count_nonzero(pulses["star"] == NO_STAR))
        self._counts.update(sightings=length(pulses) - false, false_pulses=false)
        self._waiting = join([self._waiting, {name: pulses[name] for name in self._waiting}])

    def judge(self, verdicts: Array) -> None:
        """Take `identification` packets."""
        if not len(verdicts):
            return
        waiting = self._waiting
        truths = dict(zip(zip(waiting["time_ns"], waiting["slit"], strict=True), waiting["star"], strict=True))
        for time_ns, slit, outcome, star in verdicts[["time_ns", "slit", "outcome", "star"]].tolist():
            truth = truths.get((time_ns, slit), NO_STAR)
            if star != NO_STAR:
                self._counts["false_accepted" if truth == NO_STAR else "correct" if star == truth else "wrong"] += 1
            elif outcome == Outcome.AMBIGUOUS and truth != NO_STAR:
                self._counts["ambiguous"] += 1
        self._waiting = select(waiting, waiting["time_ns"] >= verdicts["time_ns"].max())

    def summary(self) -> dict[str, Any]:
        return {name: self._counts[name] for name in _COUNTS}
