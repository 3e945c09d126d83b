"""The verdict on a fit that has found its own faults."""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.verdict import Finding, advice_findings, reading_faults, verdict_of
from ground.analysis.verdict.finding import covered
from ground.data.readings import Channel
from ground.scenario import Scenario

_DISAGREEMENTS: Final = ("misfit", "drift", "jump", "noise")
# Disagreements over this share of the time, or this many of them, may come from a setting.
_PERSISTENT, _MANY = 0.3, 4


def fit_verdict(
    scenario: Scenario, channels: Mapping[str, Channel], findings: list[Finding], time_ns: Array, uneasy: bool = False
) -> dict[str, Any]:
    """With the gaps in the readings, and with advice if the sensors often disagree or the fit is `uneasy`."""
    first, last = (time_ns[[0, -1]] / NANOSECONDS).tolist()
    known = [finding for finding in findings if finding.code == "gap"]
    for fault in reading_faults(scenario, channels):
        same = [finding for finding in known if finding.sensor in (None, fault.sensor) or fault.sensor is None]
        if fault.code in ("gap", "silent") and covered(same, fault.start, fault.end) < 0.5:
            findings = [*findings, fault]
    doubts = [finding for finding in findings if finding.code in _DISAGREEMENTS]
    suspect = uneasy or len(doubts) >= _MANY or covered(doubts, first, last) > _PERSISTENT
    # Noise matters only if the residuals show it.
    advice = (
        [found for found in advice_findings(scenario, channels) if doubts or found.code != "noise"] if suspect else []
    )
    if advice:
        findings = [*advice, *(finding for finding in findings if finding.code not in _DISAGREEMENTS)]
    steps = np.diff(time_ns) / NANOSECONDS
    return verdict_of(findings, first, last, float(steps[steps > scenario.flight.max_gap].sum()))
