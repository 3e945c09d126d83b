"""One run of a campaign, as any worker carries it out."""

import functools
import gc
import threading
from collections import deque
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from flightsw.checks import is_uncompiled
from ground.data.errors import InputError, RunError
from ground.plugins import Plugins, load_plugins
from ground.scenario import Scenario, scenario_from
from ground.scenario.dispersions import draws
from hil.flying.runner import Route, fly, make_world
from hil.studies.campaign.plan import Job, code_digest
from hil.studies.campaign.trace import Trace

# A cluster's worker may run several jobs at once, and loading a plug-in changes the interpreter's own state.
_LOADING = threading.Lock()
_LATEST: deque[Scenario] = deque(maxlen=16)
CONTROL_FIGURES = ("detumble_time", "peak_momentum")


@dataclass(frozen=True)
class Outcome:
    """`errors`, `nees` and the kinds of `events` are from its summary. `trace` is from a `Trace`."""

    point: int
    seed: int
    failure: str | None = None
    draws: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, dict[str, float | None]] = field(default_factory=dict)
    nees: float | None = None
    events: tuple[str, ...] = ()
    trace: bytes = b""
    verdict: str | None = None
    findings: tuple[str, ...] = ()
    """Their codes."""
    control: dict[str, float | None] = field(default_factory=dict)


@functools.lru_cache(maxsize=8)
def _plugins(paths: tuple[str, ...], pickled: str, code: str) -> Plugins:
    plugins = load_plugins(paths, pickled) if all(Path(path).is_file() for path in paths) else Plugins()
    if code_digest(plugins) != code:
        raise RunError(f"a worker has another release of flightsw{f', or other {paths}' if paths else ''}")
    return plugins


def _scenario(origin: dict[str, Any], plugins: Plugins) -> Scenario:
    """Seeds that draw no setting share one load, which is a tenth of a short run's time and all of a class's."""
    if origin.get("dispersions") or is_uncompiled():
        return scenario_from(origin, plugins)
    seed = {"seed": origin["seed"]}
    shared = next((s for s in list(_LATEST) if s.plugins is plugins and s.origin | seed == origin), None)
    if shared is None:
        _LATEST.append(shared := scenario_from(origin, plugins))
    scenario = replace(shared, origin=origin, **seed)
    vars(scenario)["load"] = shared.load
    return scenario


def fly_job(job: Job) -> Outcome:
    """A run that fails gives an outcome that says why. `RunError` means that this worker can run none."""
    with _LOADING:
        plugins = _plugins(job.point.plugins, job.point.pickled, job.point.code)
    # The last run's buffers, which are held in cycles, are quicker to use again than fresh pages.
    gc.collect(0)
    origin, trace = job.point.origin | {"seed": job.seed}, Trace()
    outcome = Outcome(job.number, job.seed)
    try:
        outcome = replace(outcome, draws=draws(origin))
        summary = fly(_scenario(origin, plugins), make_world, Route(timed=False), [trace])
    except (InputError, RunError) as error:
        return replace(outcome, failure=str(error))
    except Exception as error:  # Drawn values reach corners that nobody has tried, and the other runs still count.
        return replace(outcome, failure=f"{type(error).__name__}: {error}")
    errors = summary["errors"] | ({"pointing": summary["pointing"]} if summary.get("pointing") else {})
    control = {key: value for key, value in summary.get("control", {}).items() if key in CONTROL_FIGURES}
    nees, events = summary.get("nees", {}).get("mean"), tuple(summary["event_counts"])
    codes = tuple(dict.fromkeys(finding["code"] for finding in summary["verdict"]["findings"]))
    outcome = replace(outcome, verdict=summary["verdict"]["level"], findings=codes)
    return replace(outcome, errors=errors, nees=nees, events=events, trace=trace.tobytes(), control=control)


def lost(job: Job) -> Outcome:
    return Outcome(job.number, job.seed, "every worker that took this run died")
