"""Find the weight at which a predictive filter meets the covariance constraint, by flying it at trial weights."""

import functools
import math
from collections.abc import Callable
from typing import Any, Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.estimators.attitude.residuals import RESIDUALS
from flightsw.records import Array
from ground.data.errors import InputError
from ground.data.flown_frames import FlownFrames
from ground.data.readings import Source
from ground.scenario import Scenario, vary
from hil.flying.runner import Route, fly

DECADES: Final = range(14, 0, -1)
"""Powers of ten of the weight, from a filter that trusts its model to one that follows every reading."""

_TUNABLE = ("predictive", "predictive-rate")
_DECADE_TOLERANCE = 0.005
# A change of sign with no ratio this near 1 is a jump, where the filter goes unstable.
_RATIO_TOLERANCE = 0.02


class PooledResiduals:
    """An observer that pools each sensor's residual packets from `score.start` on."""

    def __init__(self, scenario: Scenario) -> None:
        self._names = list(scenario.sensors)
        self._start_ns = round(scenario.score.start * NANOSECONDS)
        self._sums: list[dict[str, Any]] = [{} for _ in self._names]

    def add(self, batch: FlownFrames) -> None:
        packets = batch.packets[RESIDUALS.name]
        for position, sums in enumerate(self._sums):
            rows = packets[(packets["sensor"] == position) & (packets["time_ns"] > self._start_ns)]
            count, mean = rows["readings"].astype(float), rows["average"].astype(float)
            freedom = count * rows["freedom"]
            terms = {
                "count": count.sum(),
                "freedom": freedom.sum(),
                "first": count @ mean,
                "second": _symmetric(count @ rows["covariance"]) + (count * mean.T) @ mean,
                "square": freedom @ rows["ratio"],
                "lagged": freedom @ (rows["ratio"] * rows["whiteness"]),
            }
            sums |= {name: sums.get(name, 0.0) + term for name, term in terms.items()}

    def summary(self) -> dict[str, Any]:
        heard = {name: sums for name, sums in zip(self._names, self._sums, strict=True) if sums.get("count")}
        freedom = sum(sums["freedom"] for sums in heard.values())
        return {
            "ratio": float(sum(sums["square"] for sums in heard.values()) / freedom) if freedom else math.nan,
            "sensors": {name: _statistics(sums) for name, sums in heard.items()},
        }


def _symmetric(packed: Array) -> Array:
    return np.take(packed, [[0, 1, 3], [1, 2, 4], [3, 4, 5]])


def _statistics(sums: dict[str, Any]) -> dict[str, Any]:
    mean = sums["first"] / sums["count"]
    return {
        "readings": int(sums["count"]),
        "mean": mean.tolist(),
        "covariance": (sums["second"] / sums["count"] - np.outer(mean, mean)).tolist(),
        "ratio": float(sums["square"] / sums["freedom"]),
        "whiteness": float(sums["lagged"] / sums["square"]) if sums["square"] else 0.0,
    }


def tune(scenario: Scenario, make_source: Callable[[Scenario], Source]) -> dict[str, Any]:
    """`weight` is the largest at which the ratio comes down through 1, or None. `trials` are all that were flown."""
    from scipy.optimize import brentq

    name = scenario.flight.estimator
    if scenario.estimators[name].type not in _TUNABLE:
        choices = [other for other, slot in scenario.estimators.items() if slot.type in _TUNABLE]
        advice = f"choose with --estimator: {', '.join(choices)}" if choices else "add [estimators.predictive-rate]"
        raise InputError(f"{name} is not a predictive filter, so it has no weight to tune; {advice}")
    fixed = {f"estimators.{name}.adapt": False} if scenario.estimators[name].type == "predictive-rate" else {}
    trials = []

    @functools.cache
    def trial(decade: float) -> dict[str, Any]:
        varied = vary(scenario, {**fixed, f"estimators.{name}.weight": 10.0**decade})
        residuals = PooledResiduals(varied)
        error = fly(varied, make_source, Route(), [residuals])["errors"].get("attitude")
        found = {"weight": 10.0**decade, **residuals.summary(), "error": error and error["rms"]}
        if not found["sensors"]:
            raise InputError(f"{name} used no reading after score.start, {scenario.score.start:,g} s")
        trials.append(found)
        return found

    best = None
    for decade in DECADES[1:]:
        if trial(decade + 1.0)["ratio"] > 1.0 >= trial(float(decade))["ratio"]:
            root = trial(brentq(lambda x: trial(x)["ratio"] - 1.0, decade, decade + 1.0, xtol=_DECADE_TOLERANCE))
            if abs(root["ratio"] - 1.0) < _RATIO_TOLERANCE:
                best = root
                break
    curve = [{key: found[key] for key in ("weight", "ratio", "error")} for found in trials]
    heading = {"scenario": scenario.name, "estimator": name, "scored_from": scenario.score.start}
    return heading | (best or {"weight": None}) | {"trials": sorted(curve, key=lambda found: -found["weight"])}
