"""Exact instruction counts of a run's frames on a target, against budgets and a baseline."""

import importlib.util
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np

from flightsw.core.boot import boot_image
from flightsw.core.load import Load
from ground.data.errors import InputError
from ground.data.flown_frames import FlownFrames, Observer
from ground.data.readings import Source
from ground.data.units import format_time
from ground.scenario import Scenario
from ground.telemetry.packets import frame_bounds
from hil.export.bundle import export
from hil.export.targets import TARGETS
from hil.studies.timing.baseline import Result, read_result
from hil.studies.timing.measure import fly_and_watch

Summary = dict[str, Any]

_EXECUTIVE, _WHOLE_FRAME = "(executive)", "whole frame"
_CAVEAT: Final = (
    "Counts are exact for these frames, libm included, and are no bound on others. Times assume {:g} to {:g} cycles an "
    "instruction, and leave out flash wait states, cache misses and interrupts."
)


@dataclass(frozen=True)
class _Counts:
    median: int
    worst: int


@dataclass(frozen=True)
class _FrameCounts(_Counts):
    tasks: dict[str, _Counts]


@dataclass(frozen=True, kw_only=True)
class CountedBaseline(Result):
    target: str
    instructions: _FrameCounts


def read_counted_baseline(path: Path, scenario: str, target: str) -> CountedBaseline:
    baseline = read_result(path, scenario, CountedBaseline, "flightsw timing --target")
    if baseline.target != target:
        raise InputError(f"{path} has counts for {baseline.target}, not for {target}")
    return baseline


class _Counter:
    """An observer that flies each frame again on the target. A row is a task, then the executive, then the frame."""

    def __init__(self, load: Load, target: str, goal: str) -> None:
        if not all(map(importlib.util.find_spec, ("unicorn", "elftools"))):
            raise InputError(
                "counting instructions needs the extra `targets`: in a clone, run pip install '.[targets]'"
            )
        from hil.export.processor import Processor

        code = export(load, target, goal).files["flightsw.o"]
        self._processor = Processor(code, target, list(load.tasks), boot_image(load).tobytes())
        self.rows = {name: Counter[int]() for name in (*load.tasks, _EXECUTIVE, _WHOLE_FRAME)}

    def add(self, batch: FlownFrames) -> None:
        counts = [
            self._processor.step(batch.traffic[start:stop])[1]
            for start, stop in zip(*frame_bounds(batch.traffic), strict=True)
        ]
        for seen, column in zip(self.rows.values(), (*np.transpose(counts), np.sum(counts, axis=1)), strict=True):
            seen.update(column[column > 0].tolist())


def _spread(seen: Counter[int]) -> dict[str, int]:
    counts = sorted(seen)
    middle = np.searchsorted(np.cumsum([seen[count] for count in counts]), (seen.total() + 1) // 2)
    return {"median": counts[middle], "worst": counts[-1]}


def count_instructions(
    scenario: Scenario,
    make_source: Callable[[Scenario], Source],
    target: str,
    goal: str,
    clock: float | None,
    observers: Sequence[Observer] = (),
) -> Summary:
    """`clock` is in Hz."""
    load, cycles = scenario.load, TARGETS[target].cycles
    assert cycles
    counter = _Counter(load, target, goal)
    summary = fly_and_watch(scenario, make_source, [counter, *observers])
    rows: dict[str, Summary] = {}
    for name, seen in counter.rows.items():
        budget = load.slots[name].schedule.instructions if name in load.tasks else None
        row = rows[name] = {"runs": seen.total(), "budget": budget}
        row["overruns"] = sum(runs for count, runs in seen.items() if budget and count > budget)
        if seen:
            row["instructions"] = _spread(seen)
        if seen and clock:
            row["time"] = {key: [count * rate / clock for rate in cycles] for key, count in _spread(seen).items()}
            row["share"] = [time / load.flight.period for time in row["time"]["worst"]]
    frame, executive = rows.pop(_WHOLE_FRAME), rows.pop(_EXECUTIVE)
    tasks = {name: row["instructions"] for name, row in rows.items() if row["runs"]}
    summary |= {"target": target, "optimise": goal, "precision": load.flight.precision, "clock": clock}
    summary |= {"caveat": _CAVEAT.format(*cycles), "instructions": frame["instructions"] | {"tasks": tasks}}
    return summary | {"frame": frame, "executive": executive, "tasks": rows}


def compare_counts(summary: Summary, baseline: CountedBaseline, tolerance: float) -> Summary:
    """A regression is a count above the baseline's by more than `tolerance`, a share of it."""
    now, before = summary["instructions"], baseline.instructions
    pairs = [
        (None, now, before),
        *((name, row, before.tasks[name]) for name, row in now["tasks"].items() if name in before.tasks),
    ]
    changes = [
        {
            "task": task,
            "statistic": key,
            "baseline": old,
            "now": new[key],
            "regression": new[key] > old * (1 + tolerance),
        }
        for task, new, earlier in pairs
        for key, old in (("median", earlier.median), ("worst", earlier.worst))
    ]
    return {"tolerance": tolerance, "regressions": sum(change["regression"] for change in changes), "changes": changes}


def _table(summary: Summary) -> Iterator[str]:
    rows = {**summary["tasks"], _EXECUTIVE: summary["executive"], _WHOLE_FRAME: summary["frame"]}
    table = [
        ["task", "runs", "median", "worst", "budget", *(("worst time", "of the period") if summary["clock"] else ())]
    ]
    for name, row in rows.items():
        counts = (row["runs"], *row.get("instructions", {}).values())
        table.append([name, *(f"{count:,}" for count in counts), f"{row['budget']:,}" if row["budget"] else ""])
        if "time" in row:
            shares = (np.format_float_positional(100 * share, 2, fractional=False, trim="-") for share in row["share"])
            table[-1] += [" to ".join(map(format_time, row["time"]["worst"])), " to ".join(shares) + "%"]
        if row["overruns"]:
            table[-1].append(f"{row['overruns']:,} overruns")
    widths = (max(map(len, rows)), 9, 11, 11, 9, 22, 20, 16)
    for first, *cells in table:
        yield (f"  {first:<{widths[0]}}" + "".join(map(str.rjust, cells, widths[1:]))).rstrip()


def describe_counts(summary: Summary) -> str:
    heading = "{scenario} with {estimator}: instructions in {frames:,} frames on {target}, in {precision} precision"
    lines = [heading.format(**summary), summary["caveat"], "", *_table(summary)]
    lines += (f"Note: {note}" for note in summary["notes"])
    if comparison := summary.get("baseline"):
        found = f"{comparison['regressions']} regressions" if comparison["regressions"] else "no regression"
        lines += ["", f"Against the baseline, allowing {comparison['tolerance']:.0%}: {found}"]
        lines += (
            f"  {change['task'] or _WHOLE_FRAME}, {change['statistic']}: {change['baseline']:,} to {change['now']:,}"
            for change in comparison["changes"]
            if change["baseline"] != change["now"]
        )
    return "\n".join(lines)
