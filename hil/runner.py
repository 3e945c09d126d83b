"""Fly a world or a log from start to finish, and say how it went."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ground.batch import Observer
from ground.errors import InputError, RunError, unknown
from ground.faults import with_sensor_faults
from ground.readings import Plant, Source
from ground.scenario import Scenario
from ground.scoring import Score
from ground.worlds import world_module
from hil.closed_loop import fly_closed_loop
from hil.flight_process import FlightProcess
from hil.link.address import parse_address
from hil.link.direct import DirectLink
from hil.link.ground_end import SocketLink
from hil.link.interface import Link
from hil.recorder import Recorder
from hil.session import Session

LINKS = ("udp", "tcp", "direct")


@dataclass(frozen=True)
class Route:
    """`link` is one of LINKS, or the URL of a flight computer that is already serving."""

    link: str = "direct"


class RunFailed(RunError):
    """The run stopped early. `summary` covers the frames that ran."""

    def __init__(self, summary: dict[str, Any]) -> None:
        super().__init__(summary["failure"])
        self.summary = summary

    def __reduce__(self) -> tuple[Any, ...]:
        return RunFailed, (self.summary,)


def make_world(scenario: Scenario) -> Source | Plant:
    if scenario.truth is None:
        raise InputError(f"the scenario {scenario.name} has no [truth] to simulate: give it logs with `estimate`")
    world: Source | Plant = world_module(scenario.truth.world).World(scenario)
    return world


def _prepare_link(stack: contextlib.ExitStack, scenario: Scenario, route: Route) -> Callable[[], Link]:
    """Start the flight computer's process, if any, so that it boots while the world gets ready."""
    if route.link == "direct":
        return lambda: DirectLink(scenario.load)
    if "://" not in route.link and route.link not in LINKS:
        raise unknown("link", route.link, LINKS)
    process = (
        stack.enter_context(contextlib.closing(FlightProcess(scenario, route.link))) if route.link in LINKS else None
    )

    def open_link() -> Link:
        address = process.address() if process else parse_address(route.link)
        return stack.enter_context(contextlib.closing(SocketLink(scenario.load, address, scenario.link.timeout)))

    return open_link


def _backlog(deferred: int) -> dict[str, Any]:
    note = (
        f"{deferred:,} readings found their frame full and went in a later one: "
        "shorten flight.period, or raise flight.readings_per_frame"
    )
    return {"deferred_packets": deferred, "notes": [note] if deferred else []}


def fly(
    scenario: Scenario,
    make_source: Callable[[Scenario], Source | Plant],
    route: Route,
    observers: Sequence[Observer] = (),
    recorder: Recorder | None = None,
) -> dict[str, Any]:
    """Returns the summary. If the run stops early, its outputs are finished first, and then RunFailed is raised."""
    load, score = scenario.load, Score(scenario)
    summary: dict[str, Any] = {"scenario": scenario.name, "estimator": load.flight.estimator, "seed": scenario.seed}
    summary["memory"] = {"used_words": sum(load.words.values()), "budget_words": load.flight.memory_words}
    with contextlib.ExitStack() as stack:
        open_link = _prepare_link(stack, scenario, route)
        source = with_sensor_faults(
            make_source(scenario), scenario.faults, scenario.sensors, scenario.seed, load.flight.period_ns
        )
        segments = iter(()) if isinstance(source, Plant) else source.segments()
        # The first segment may take a compilation, and a server that waits for it would time out.
        segments = itertools.chain(list(itertools.islice(segments, 1)), segments)
        link = open_link()
        session = Session(scenario, link, [score, *([recorder] if recorder else []), *observers])
        if recorder:
            recorder.begin(link.opening, summary)
        summary["status"] = "complete"
        try:
            if isinstance(source, Plant):
                fly_closed_loop(scenario, source, link, session)
            else:
                session.fly(segments)
        except RunError as error:
            summary |= {"status": "failed", "failure": str(error)}
        except KeyboardInterrupt:
            summary |= {"status": "interrupted", "failure": "interrupted"}
        parts = (score.summary(), link.finish(), _backlog(session.deferred), source.findings())
    for part in parts:
        summary |= part
    summary["notes"] = [note for part in parts for note in part.get("notes", ())]
    if recorder:
        recorder.end(summary)
    if summary["status"] != "complete":
        raise RunFailed(summary)
    return summary
