"""The flight computer: frame(arena, uplink bytes) -> downlink bytes."""

import functools
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from flightsw.core.arena import Block
from flightsw.core.boot import boot_image, view, wiring_of
from flightsw.core.executive import PROBE, run_frame
from flightsw.core.load import Load
from flightsw.jit import INTERPRETED, entry, shape
from flightsw.jit.calls import bind
from flightsw.jit.side_by_side import compile_all
from flightsw.jit.wire import copy_bytes
from flightsw.kernels.linalg import clamp
from flightsw.records import Array, Record

# A campaign boots one load for every seed. An uncompiled task is bound to its arena, and cannot be shared.
_compiled: WeakKeyDictionary[Load, dict[str, tuple[int, object]]] = WeakKeyDictionary()


@entry
def run_uplink(bus: Record, wiring: Record, probe: Record, uplink: Array, start: int, stop: int) -> int:
    """Run one frame on uplink[start:stop]. Returns the length of the reply in `bus.downlink.content`."""
    bus.uplink.length = min(stop - start, shape(bus.uplink.content)[0])
    copy_bytes(bus.uplink.content, 0, uplink, start, bus.uplink.length)
    run_frame(bus, wiring, probe)
    return int(clamp(bus.downlink.length, 0, shape(bus.downlink.content)[0]))


@entry
def _step(bus: Array, wiring: Array, probe: Array, length: int) -> int:
    bus[0].uplink.length = length
    run_frame(bus[0], wiring[0], probe[0])
    return int(bus[0].downlink.length)


def step_blocks(load: Load, name: str) -> tuple[Block, Block, Block]:
    """The bus, state and settings of a task, as its step sees them."""
    return Block(load.arena.bus.at, load.bus_seen_by(name)), load.arena.states[name], load.arena.settings[name]


class FlightComputer:
    """Boots a load, compiling it if need be, and runs it one frame at a time.

    `arena` is all of its state: copy those bytes into another computer with the same load, and
    that one carries on exactly as this one would.
    """

    def __init__(self, load: Load) -> None:
        self._boot(load)

    def _boot(self, load: Load, *other_jobs: Callable[[], Any]) -> None:
        self._load = load
        self.arena = boot_image(load)
        self._bus = view(self.arena, load.arena.bus)
        self._wiring = wiring_of(load)
        self._probe = np.zeros(1, PROBE)
        # The estimators take longest to compile.
        names = sorted(load.tasks, key=lambda name: not load.tasks[name].estimates)
        jobs: list[Callable[[], Any]] = [functools.partial(self._bind, n) for n in names if load not in _compiled]
        results = compile_all([*jobs, *other_jobs])
        self._code = _compiled.get(load) or dict(zip(names, results, strict=False))
        if not INTERPRETED:
            _compiled[load] = self._code
        for wired, name in zip(self._wiring[0].tasks, load.tasks, strict=False):
            wired.address = self._code[name][0]
        self._uplink = self._bus["uplink"]["content"][0].data
        self._downlink = self._bus["downlink"]["content"][0].data

    def _bind(self, name: str) -> tuple[int, object]:
        return bind(self._load.tasks[name].step, *(view(self.arena, block) for block in step_blocks(self._load, name)))

    def step(self, uplink: bytes) -> bytes:
        """Run one frame on these packets, and return the reply."""
        if len(uplink) > len(self._uplink):
            raise ValueError(
                f"a frame of {len(uplink)} bytes does not fit the uplink buffer of {len(self._uplink)}: "
                "raise flight.readings_per_frame"
            )
        self._uplink[: len(uplink)] = uplink
        return bytes(self._downlink[: _step(self._bus, self._wiring, self._probe, len(uplink))])

    def reboot(self) -> None:
        self.arena[:] = boot_image(self._load)


def boot_beside(load: Load, job: Callable[[FlightComputer], object]) -> FlightComputer:
    """The job compiles side by side with the tasks, so it must run no frame."""
    computer = FlightComputer.__new__(FlightComputer)
    computer._boot(load, functools.partial(job, computer))
    return computer


def internals(computer: FlightComputer) -> tuple[Array, Array, Array]:
    """The bus, wiring and probe, for the host's compiled loops to hand to `run_uplink`."""
    return computer._bus, computer._wiring, computer._probe


def next_frame(computer: FlightComputer) -> int:
    """0 after boot, or the frame after the last that ran."""
    bus = computer._bus[0]
    return int(bus.frame) + 1 if bus.started else 0
