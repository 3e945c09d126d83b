"""Fly a world or a log from start to finish, and say how it went."""

import contextlib
import functools
import importlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from flightsw.core.boot import boot_image
from flightsw.records import Array
from ground.analysis.control import ControlScore
from ground.analysis.scoring import Score
from ground.analysis.task_failures import EstimatorGuard
from ground.analysis.verdict import Judge
from ground.data.errors import InputError, RunError
from ground.data.flown_frames import Observer
from ground.data.readings import Source
from ground.logs.source import LogSource
from ground.scenario import Scenario
from ground.scenario.extremes import naming_extremes
from ground.truth.faults import with_sensor_faults
from hil.flying.route import Route, prepare_link
from hil.flying.session import Session
from hil.flying.watch import Watch
from hil.interrupts import uninterrupted
from hil.recording.checkpoint import Checkpoint, check_destination, checkpoint_bytes, read_checkpoint, write_checkpoint
from hil.recording.recorder import Recorder
from hil.recording.replayer import Replayer

__all__ = ["Route", "RunFailed", "fly", "make_world"]


class RunFailed(RunError):
    """The run stopped early. `summary` covers the frames that ran."""

    def __init__(self, summary: dict[str, Any]) -> None:
        super().__init__(summary["failure"])
        self.summary = summary

    def __reduce__(self) -> tuple[Any, ...]:
        return RunFailed, (self.summary,)


def make_world(scenario: Scenario) -> Source:
    if scenario.truth is None:
        raise InputError(f"the scenario {scenario.name} has no [truth] to simulate: give it logs with `estimate`")
    world: Source = importlib.import_module(f"ground.truth.{scenario.truth.world}").World(scenario)
    return world


def _save(path: Path, scenario: Scenario, replayer: Replayer, ground: Mapping[str, Array]) -> None:
    if replayer.difference:
        raise RunError(
            f"no checkpoint: the flight computer does not give this host's results ({replayer.difference['what']})"
        )
    write_checkpoint(path, scenario, replayer.computer.arena, ground)


def fly(
    scenario: Scenario,
    make_source: Callable[[Scenario], Source],
    route: Route,
    observers: Sequence[Observer] = (),
    recorder: Recorder | None = None,
) -> dict[str, Any]:
    """Returns the summary. If the run stops early, its outputs are finished first, and then RunFailed is raised."""
    load, score, control = scenario.load, Score(scenario), ControlScore(scenario)
    summary: dict[str, Any] = {"scenario": scenario.name, "estimator": load.flight.estimator, "seed": scenario.seed}
    summary["memory"] = {"used_words": sum(load.words.values()), "budget_words": load.flight.memory_words}
    start = read_checkpoint(route.resume, scenario) if route.resume else Checkpoint(boot_image(load), -1)
    if route.checkpoint:
        check_destination(route.checkpoint)
    with naming_extremes(scenario.origin), contextlib.ExitStack() as stack:
        watch = stack.enter_context(contextlib.closing(Watch(scenario, bool(route.speed)))) if route.watch else None
        open_link = prepare_link(stack, scenario, route, start, watch.path if watch else None)
        observers = [*observers, watch] if watch and not route.starts_process else observers
        world = make_source(scenario)
        source = with_sensor_faults(world, scenario.faults, scenario.sensors, scenario.seed, load.flight.period_ns)
        segments = source.segments()
        # The first segment may take a compilation, and a server that waits for it would time out.
        first = list(itertools.islice(segments, 1))
        replayer = Replayer(load, start.arena) if route.checkpoint else None
        judge = Judge(scenario, world.channels if isinstance(world, LogSource) else None)
        watching = (score, control, judge, world, recorder, replayer, *observers, EstimatorGuard(load))
        session = Session(scenario, [o for o in watching if isinstance(o, Observer)], start)
        session.check_resumable(first)
        link = open_link(functools.partial(session.loop.compile, first))
        if recorder:
            resumed_from = checkpoint_bytes(scenario, start.arena, start.ground) if route.resume else None
            recorder.begin(link.opening, summary, resumed_from)
        summary["status"] = "complete"
        try:
            session.fly(link, itertools.chain(first, segments), recorder is not None)
        except RunError as error:
            summary |= {"status": "failed", "failure": str(error)}
        except KeyboardInterrupt:
            summary |= {"status": "interrupted", "failure": "interrupted"}
        with uninterrupted():
            parts = (score.summary(), control.summary(), link.finish(), *session.findings(), source.findings())
            for part in parts:
                summary |= part
            summary["notes"] = [note for part in parts for note in part.get("notes", ())]
            if summary["status"] == "complete" and not summary["estimates"]:
                summary |= {"status": "failed", "failure": "there is no estimate: the readings never fixed one"}
            summary["verdict"] = judge.verdict(summary.get("failure"))
            if recorder:
                recorder.end(summary)
            if replayer and route.checkpoint:
                _save(route.checkpoint, scenario, replayer, session.loop.saved())
    if summary["status"] != "complete":
        raise RunFailed(summary)
    return summary
