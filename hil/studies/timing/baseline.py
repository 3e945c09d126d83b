"""Compare repeatable times with those of an earlier result. Observed tails are too noisy to gate on."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Final, TypeVar

import msgspec

from ground.data.errors import InputError
from ground.files import read_text
from hil.recording.outputs import SUMMARY_FORMAT

Seconds = Annotated[float, msgspec.Meta(ge=0)]

NOISE_FLOOR: Final = 100e-9
"""Seconds. A smaller change is within the jitter of the clock's readings."""
_GREATEST_SLOWDOWN: Final = 2.0


@dataclass(frozen=True)
class _Times:
    median: Seconds
    mean: Seconds
    worst: Seconds


@dataclass(frozen=True)
class _Row:
    repeatable: _Times | None = None


@dataclass(frozen=True, kw_only=True)
class Result:
    scenario: str
    status: str = "complete"
    format: int = SUMMARY_FORMAT


@dataclass(frozen=True, kw_only=True)
class Baseline(Result):
    frames: int
    host: dict[str, Any]
    reference_time: Seconds
    frame: _Row
    tasks: dict[str, _Row]


_R = TypeVar("_R", bound=Result)


def read_result(path: Path, scenario: str, kind: type[_R], command: str) -> _R:
    """From what the command printed with `--json`, or an `--out` folder or its summary."""
    path = path / "summary.json" if path.is_dir() else path
    text = read_text(path)
    try:
        result = msgspec.json.decode(text, type=kind)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a result of {command}: {error}") from error
    if result.format != SUMMARY_FORMAT:
        raise InputError(f"{path} has format {result.format}, and this release reads {SUMMARY_FORMAT}")
    if result.status != "complete":
        raise InputError(f"{path} is the timing of a run that did not finish")
    if result.scenario != scenario:
        raise InputError(f"{path} is the timing of {result.scenario}, not of {scenario}")
    return result


def read_baseline(path: Path, scenario: str) -> Baseline:
    baseline = read_result(path, scenario, Baseline, "flightsw timing")
    if baseline.frame.repeatable is None:
        raise InputError(f"{path} is the timing of a run that did not finish")
    return baseline


def compare(summary: dict[str, Any], baseline: Baseline, tolerance: float) -> dict[str, Any]:
    """A regression is a time longer than the baseline's by both `tolerance` (a share of it) and the noise floor.

    If the host itself is slower now, at a fixed computation, the baseline's times are first stretched to match.
    """
    now = msgspec.convert(summary, Baseline)
    slowdown = min(max(now.reference_time / (baseline.reference_time or math.inf), 1.0), _GREATEST_SLOWDOWN)
    changes = []
    pairs = [
        (None, now.frame, baseline.frame),
        *((n, row, baseline.tasks.get(n, _Row())) for n, row in now.tasks.items()),
    ]
    for task, new, old in pairs:
        if new.repeatable and old.repeatable:
            # A short task's worst time is mostly that of a cache miss, and would raise false alarms.
            for statistic in ("median", "mean") if task else ("median", "mean", "worst"):
                before, time = getattr(old.repeatable, statistic), getattr(new.repeatable, statistic)
                slower = time - slowdown * before > max(tolerance * slowdown * before, NOISE_FLOOR)
                change = {"task": task, "statistic": statistic, "baseline": before, "now": time}
                changes.append(change | {"ratio": time / before if before else math.inf, "regression": slower})
    ran = [{name for name, row in result.tasks.items() if row.repeatable} for result in (now, baseline)]
    doubts = {
        f"only one of the two ran {', '.join(sorted(ran[0] ^ ran[1]))}": ran[0] != ran[1],
        f"the baseline had {baseline.frames:,} frames, so the work differs": now.frames != baseline.frames,
        "the baseline is from another processor, or differs in --bounds-check": now.host != baseline.host,
    }
    return {
        "tolerance": tolerance,
        "host_slowdown": slowdown,
        "regressions": sum(bool(change["regression"]) for change in changes),
        "changes": changes,
        "notes": [text for text, found in doubts.items() if found],
    }
