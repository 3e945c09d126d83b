"""How a run reaches its flight computer."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ground.data.errors import InputError, unknown
from ground.scenario import Scenario
from ground.scenario.faults import LINK_FAULTS
from hil.flying.flight_process import FlightProcess
from hil.link.address import parse_address
from hil.link.direct import DirectLink
from hil.link.faulty import FaultyConnection
from hil.link.ground_end import SocketLink, compile_burst
from hil.link.interface import Burst, Link, no_exchange
from hil.link.opening import ONE_FRAME
from hil.link.real_time_flight import SHORTEST_PERIOD
from hil.link.real_time_ground import RealTimeLink
from hil.link.scheduling import Pacing
from hil.link.transport import Connection
from hil.link.window import WindowLink, compile_window, window_to
from hil.recording.checkpoint import Checkpoint

LINKS = ("udp", "tcp", "direct")


@dataclass(frozen=True)
class Route:
    """`link` is one of LINKS, or the URL of a flight computer that is already serving.

    A `speed` above 0 means real time. `resume` and `checkpoint` are files of the arena before and after.
    """

    link: str = "direct"
    speed: float = 0.0
    pacing: Pacing = field(default_factory=Pacing)
    resume: Path | None = None
    checkpoint: Path | None = None
    watch: bool = False
    timed: bool = True
    """Reading the clock is a twentieth of a frame in this process, and a campaign keeps no times."""

    @property
    def starts_process(self) -> bool:
        return self.link in ("udp", "tcp")


def _check(route: Route, scenario: Scenario) -> None:
    if "://" not in route.link and route.link not in LINKS:
        raise unknown("link", route.link, LINKS)
    if route.link == "direct" and route.speed:
        raise InputError("real time needs a second process to keep the clock: use --link udp or tcp")
    if not route.starts_process and route.pacing != Pacing():
        raise InputError("--spin, --core and --fifo are for a flight computer that this command starts")
    if route.speed and not scenario.flight.period / route.speed >= SHORTEST_PERIOD:
        raise InputError(f"--speed can be at most {scenario.flight.period / SHORTEST_PERIOD:g} with this flight.period")


def prepare_link(
    stack: contextlib.ExitStack, scenario: Scenario, route: Route, start: Checkpoint, tap: str | None = None
) -> Callable[[Burst], Link]:
    """Start the flight computer's process, if any, so that it boots while the ground gets ready.

    The function returned opens the link. It takes the burst that the run will use, to compile it first.
    """
    _check(route, scenario)
    if route.link == "direct":
        return lambda burst: DirectLink(scenario.load, start.arena, route.timed)
    # A link fault's rate and times are those of single frames. On a serial line the wire sets the pace.
    faulty = any(fault.kind in LINK_FAULTS for fault in scenario.faults)
    closed_loop = getattr(scenario.truth and scenario.truth.options, "closed_loop", False)
    many = scenario.link.window > 1 and not (closed_loop or faulty or route.speed or route.link.startswith("serial:"))
    process = None
    if route.starts_process:
        process = FlightProcess(scenario, route.link, bool(route.speed), route.pacing, route.resume, not many, tap)
        stack.callback(process.close)

    def with_faults(connection: Connection) -> Connection:
        return FaultyConnection(connection, scenario.faults, scenario.seed) if faulty else connection

    def open_link(burst: Burst) -> Link:
        if many:
            compile_window(scenario.load)
            burst(no_exchange, (), 0)
        # A flight computer that was not started here may grant no window.
        if not (many and process):
            compile_burst(scenario.load, burst)
        address = process.address() if process else parse_address(route.link)
        kind = RealTimeLink if route.speed else WindowLink if many else SocketLink
        window = window_to(address, scenario.link.window) if many else ONE_FRAME
        link = kind(scenario.load, address, scenario.link.timeout, route.speed, with_faults, window)
        stack.callback(link.close)
        if link.first_frame != start.frame + 1:
            link.finish()
            raise InputError(
                f"the flight computer at {address} starts at frame {link.first_frame}, and this run at frame "
                f"{start.frame + 1}: give both the same --resume"
            )
        return link

    return open_link
