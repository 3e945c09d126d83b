"""Fly a scenario under the stopwatch, and judge it against a baseline."""

from collections.abc import Callable, Sequence
from typing import Any, Final

from ground.analysis.task_failures import failure_notes
from ground.data.errors import InputError
from ground.data.flown_frames import Observer
from ground.data.readings import Source
from ground.scenario import Scenario
from hil.flying.runner import Route, fly
from hil.studies.timing.baseline import Baseline, compare
from hil.studies.timing.profile import Profile

MakeSource = Callable[[Scenario], Source]

_ATTEMPTS: Final = 3


def fly_and_watch(scenario: Scenario, make_source: MakeSource, observers: Sequence[Observer]) -> dict[str, Any]:
    """The part of a timing summary that describes the run."""
    flown = fly(scenario, make_source, Route(), observers)
    if not flown["frames"]:
        raise InputError("the run has no frames to time")
    notes = failure_notes(flown["events"])
    if not flown["estimates"]:
        notes.append("there was no estimate, so the estimator's usual work is not in these times")
    return {key: flown[key] for key in ("scenario", "estimator", "seed", "status", "frames")} | {"notes": notes}


def measure(
    scenario: Scenario, make_source: MakeSource, repeats: int, observers: Sequence[Observer] = ()
) -> tuple[dict[str, Any], Profile]:
    profile = Profile(scenario.load, repeats)
    return fly_and_watch(scenario, make_source, [profile, *observers]) | profile.summary(), profile


def measure_against(
    scenario: Scenario,
    make_source: MakeSource,
    repeats: int,
    baseline: Baseline,
    tolerance: float,
    observers: Sequence[Observer] = (),
) -> tuple[dict[str, Any], Profile]:
    """A regression counts only if further measurements show one too, because a busy host can slow a whole run."""
    for _ in range(_ATTEMPTS):
        summary, profile = measure(scenario, make_source, repeats, observers)
        summary["baseline"] = compare(summary, baseline, tolerance)
        if not summary["baseline"]["regressions"]:
            break
    return summary, profile
