"""What the runs at one point of a campaign add up to."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Final

import numpy as np

from flightsw.records import Array
from ground.analysis.verdict import count_levels
from hil.studies.campaign.run import CONTROL_FIGURES, Outcome
from hil.studies.campaign.trace import HEADLINES, line_up

CONFIDENCE: Final = 0.95
PERCENTILES: Final = {"least": 0, "p5": 5, "median": 50, "p95": 95, "p99": 99, "greatest": 100}
MEASURES: Final = ("rms", "worst", "final")
_WORST_SEEDS: Final = 5
_LISTED_FAILURES: Final = 100


@dataclass(frozen=True)
class History:
    """At each of the times `t`: the runs' `errors` (run, time), and their mean `nees` with its `bounds` (2, time)."""

    t: Array
    errors: Array
    nees: Array
    bounds: Array
    states: Array


@functools.lru_cache(4096)
def _chi_square_quantile(freedom: float, share: float) -> float:
    """SciPy has this, but takes as long to import as ten runs take. Newton's method, on the gamma function's series."""
    if not 0 < freedom < math.inf:
        return math.nan
    half, spread = freedom / 2, 2 / (9 * freedom)
    # Wilson and Hilferty's guess, or the series' first term where that is too low.
    x = half * (1 - spread + NormalDist().inv_cdf(share) * math.sqrt(spread)) ** 3
    x = max(x, math.exp((math.log(share) + math.lgamma(half + 1)) / half))
    denominators = half + np.arange(1, 60 + 15 * math.sqrt(half))
    for _ in range(5):
        first = math.exp(half * math.log(x) - x - math.lgamma(half + 1))
        x *= math.exp((share / first - 1 - np.cumprod(x / denominators).sum()) / half)
    return 2 * x


def nees_bounds(freedom: Any, runs: Any) -> Array:
    """Where the mean NEES of honest, independent runs lies, given their total degrees of freedom."""
    quantile = np.vectorize(_chi_square_quantile, otypes=[float])
    with np.errstate(invalid="ignore"):
        return np.array([quantile(freedom, (1 + side * CONFIDENCE) / 2) / runs for side in (-1, 1)])


def history(outcomes: Sequence[Outcome]) -> History:
    t, (errors, nees, states) = line_up([outcome.trace for outcome in outcomes])
    known = np.isfinite(nees)
    runs = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    freedom, total = (rows.sum(axis=0, where=known) for rows in (states, nees))
    return History(t, errors, total / runs, nees_bounds(freedom, runs), freedom / runs)


def measure(outcome: Outcome, name: str, which: str) -> float:
    """The size of an error; infinite if it overflowed, which JSON keeps as null."""
    value = outcome.errors[name][which]
    return math.inf if value is None else abs(value)


def _percentiles(values: Sequence[float]) -> dict[str, float]:
    with np.errstate(invalid="ignore"):
        return dict(zip(PERCENTILES, np.percentile(values, list(PERCENTILES.values())).tolist(), strict=True))


def _consistency(means: Sequence[float], past: History, start: float) -> dict[str, Any]:
    """Bounds for one instant are applied to a mean over time. That is lenient, but holds however errors correlate."""
    scored = np.isfinite(past.nees) & (past.t >= min(start, past.t[-1]))
    if not scored.any():
        return {}
    mean, states = float(np.mean(means)), round(float(np.median(past.states[scored])))
    low, high = nees_bounds(states * len(means), len(means)).tolist()
    inside = (past.bounds[0] <= past.nees) & (past.nees <= past.bounds[1])
    verdict = "pessimistic" if mean < low else "consistent" if mean <= high else "optimistic"
    found = {"mean": mean, "states": states, "confidence": CONFIDENCE, "bounds": [low, high], "verdict": verdict}
    return {"nees": found | {"share_of_times_within": float(inside[scored].mean()), "runs": _percentiles(means)}}


def summarise(
    outcomes: Sequence[Outcome], past: History, start: float, command: Callable[[int], str]
) -> dict[str, Any]:
    """`outcomes` are in order of seed, and scored from `start`. `command` gives the line that repeats a seed."""
    failed = [outcome for outcome in outcomes if outcome.failure is not None]
    summary: dict[str, Any] = {"completed": len(outcomes) - len(failed), "failed": len(failed), "scored_from": start}
    summary["verdicts"] = count_levels(outcome.verdict for outcome in outcomes)
    summary["runs_with_finding"] = dict(Counter(code for outcome in outcomes for code in outcome.findings))
    names = dict.fromkeys(name for outcome in outcomes for name in outcome.errors)
    summary["errors"] = {
        name: {
            which: _percentiles([measure(o, name, which) for o in outcomes if name in o.errors]) for which in MEASURES
        }
        for name in names
    }
    if (means := [outcome.nees for outcome in outcomes if outcome.nees is not None]) and len(past.t):
        summary |= _consistency(means, past, start)
    for name in CONTROL_FIGURES:
        if figures := [outcome.control[name] for outcome in outcomes if name in outcome.control]:
            reached = [figure for figure in figures if figure is not None]
            spread = _percentiles(reached) if reached else {}
            summary[name] = spread | ({"never": len(figures) - len(reached)} if name == "detumble_time" else {})
    headline = next((name for name in HEADLINES if name in names), "")
    scored = [(measure(o, headline, "rms"), o.seed) for o in outcomes if headline in o.errors]
    summary["unscored"] = summary["completed"] - len(scored)
    summary["worst_seeds"] = [
        {"seed": seed, "rms": rms, "command": command(seed)}
        for rms, seed in sorted(scored, reverse=True)[:_WORST_SEEDS]
    ]
    summary["runs_with_event"] = dict(Counter(event for outcome in outcomes for event in outcome.events))
    summary["failures"] = [
        {"seed": o.seed, "failure": o.failure, "command": command(o.seed)} for o in failed[:_LISTED_FAILURES]
    ]
    return summary
