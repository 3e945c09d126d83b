"""Errors that are larger than the covariance allows, where there is a truth to show them."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from ground.analysis.verdict.finding import Finding, covered
from ground.analysis.verdict.innovations import excess
from ground.analysis.verdict.streams import Spans, runs
from ground.analysis.verdict.windows import TOLERATED_RATIO
from ground.data.tables import Table, length

_ATTITUDE: Final = ("attitude_x", "attitude_y", "attitude_z", "angle")
_WRONG_SIGMAS: Final = 5.0
_PROMISED_SHARE: Final = 0.01
# Errors may hardly change in a whole run, so its mean NEES is judged as one sample. This is 1 chance in 700.
_MEAN_EXCESS: Final = 3.0


class TruthWatch:
    def __init__(self, scored_from: float) -> None:
        self._scored_from = scored_from
        self._wrong = Spans(1)
        self._rows, self._scored, self._nees, self._states = 0, 0, 0.0, 0.0
        self._latest = np.nan

    def add(self, estimates: Table, errors: Table) -> None:
        if "nees" not in errors:
            return
        times, nees, states = errors["time_ns"] / NANOSECONDS, errors["nees"], errors["nees_states"]
        rows: Any = slice(None)
        if len(times) != length(estimates):
            rows = np.searchsorted(estimates["time_ns"], errors["time_ns"]).clip(max=length(estimates) - 1)
        scored = (times >= self._scored_from) & np.isfinite(nees)
        # A first guess that is far off takes the other states out of their linear range for a while.
        wrong = scored & (nees > TOLERATED_RATIO * states)
        wrong[wrong] = excess(nees[wrong] / TOLERATED_RATIO, states[wrong]) > _MEAN_EXCESS
        for name in _ATTITUDE:
            if name in errors and f"sigma_{name}" in estimates:
                wrong |= np.abs(errors[name]) > _WRONG_SIGMAS * estimates[f"sigma_{name}"][rows]
        if wrong.any():
            # From the row before, so that spans which a batch cuts in two are joined again.
            (starts, stops), earlier = runs(wrong), np.append(np.fmin(self._latest, times[0]), times)
            self._wrong.add(np.column_stack([earlier[starts], times[stops - 1], stops - starts]))
        if len(times):
            self._rows, self._latest = self._rows + len(times), times[-1]
        self._scored += int(scored.sum())
        self._nees += float(nees[scored].sum())
        self._states += float(states[scored].sum())

    def findings(self, others: Sequence[Finding], last: float) -> list[Finding]:
        """What the `others`, which were made without the truth, have missed."""
        missed = [(a, b, rows * (1 - covered(others, a, b))) for a, b, rows in self._wrong.rows.tolist()]
        share = sum(rows for _, _, rows in missed) / max(self._rows, 1)
        nees, states = self._nees / max(self._scored, 1), self._states / max(self._scored, 1)
        mean = f"the mean NEES is {nees:,.3g}, where {states:.0f} is right"
        if share >= _PROMISED_SHARE:
            # A short spell hardly moves the whole run's mean, which would then seem to contradict the finding.
            shows = self._scored and nees > TOLERATED_RATIO * states
            text = f"the errors against the truth are far larger than the sigmas{f': {mean}' if shows else ''}"
            spans = [(start, end) for start, end, rows in missed if rows]
            return [Finding("nees", spans[0][0], spans[-1][1], text)]
        if self._scored and not others and excess(nees, states) > _MEAN_EXCESS:
            return [Finding("nees", self._scored_from, last, f"the sigmas are too small: {mean}")]
        return []
