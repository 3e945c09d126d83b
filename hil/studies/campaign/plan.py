"""What a campaign is to run."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, Final

from flightsw.jit.fingerprint import fingerprint
from ground.data.errors import InputError
from ground.plugins import Plugins
from ground.scenario import Scenario, vary
from ground.scenario.document import Document
from hil.recording.outputs import digest_of
from hil.studies.sweeps import combine

MAX_RUNS: Final = 10_000_000


@dataclass(frozen=True)
class Point:
    """One combination of swept values, in a form that can travel to a worker. `code` is from `code_digest`."""

    settings: dict[str, Any]
    origin: Document
    plugins: tuple[str, ...]
    pickled: str
    code: str


@dataclass(frozen=True)
class Job:
    number: int
    """Of its point."""
    point: Point
    seed: int


@functools.cache
def _release() -> str:
    try:
        return metadata.version("flightsw")
    except metadata.PackageNotFoundError:
        return "not installed"


def code_digest(plugins: Plugins) -> str:
    """Of the release, the plug-ins and the files that they import, which a worker must share."""
    return digest_of(_release(), *plugins.files)


def _flight_code(scenario: Scenario) -> list[bytes]:
    """All that the tasks can reach, wherever it was imported from."""
    steps: list[Any] = [task.step for task in scenario.load.tasks.values()]
    return [getattr(step, "digest", None) or fingerprint(getattr(step, "py_func", step)) for step in steps]


def _named_files(value: Any, key: str = "") -> Iterator[Path]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _named_files(item, name)
    elif isinstance(value, list):
        for item in value:
            yield from _named_files(item, key)
    elif key.endswith("_file") and isinstance(value, str):
        yield Path(value)


class Plan:
    """`runs` seeds, from the scenario's own on, at every combination of the swept values.

    Every point has the same seeds, so that a difference between points is not one of luck.
    """

    def __init__(self, scenario: Scenario, runs: int, sweeps: Sequence[tuple[str, list[Any]]] = ()) -> None:
        if "seed" in dict(sweeps):
            raise InputError("the seed is swept by --runs")
        self.total = runs * math.prod(len(values) for _, values in sweeps)
        if self.total > MAX_RUNS:
            raise InputError(f"the campaign has {self.total:,} runs, and the limit is {MAX_RUNS:,}")
        if scenario.truth is None:
            raise InputError(f"the scenario {scenario.name} has no [truth] to simulate")
        self.seeds = range(scenario.seed, scenario.seed + runs)
        combinations = combine(sweeps)
        self.scenarios = [vary(scenario, settings) if settings else scenario for settings in combinations]
        paths, pickled = scenario.plugins.paths, scenario.plugins.pickled
        code = code_digest(scenario.plugins)
        self.points = [
            Point(c, s.origin, paths, pickled, code) for c, s in zip(combinations, self.scenarios, strict=True)
        ]

    def jobs(self) -> Iterator[Job]:
        """Seed by seed, so that a campaign that is cut short has covered its points evenly."""
        return (Job(number, point, seed) for seed in self.seeds for number, point in enumerate(self.points))

    def inputs(self) -> list[object]:
        """All that the runs' results depend on. Their number is no part of it, so a campaign can be extended."""
        described = [(p.settings, p.code, p.origin.get("dispersions")) for p in self.points]
        files = [path for point in self.points for path in _named_files(point.origin)]
        return ["montecarlo", described, *((s.toml(), _flight_code(s)) for s in self.scenarios), *dict.fromkeys(files)]
