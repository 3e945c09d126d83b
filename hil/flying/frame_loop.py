"""The frames of a run, one after another: step the plant, build the frame, exchange it, and hold its commands.

An open loop is the case with no plant. Ordinary frames go round a compiled loop, which only builds them if the link
takes many at once. One that meets trouble on the link, or whose plant is in Python, goes through the same compiled
pieces from Python.
"""

import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numba
import numpy as np

from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.jit.decorators import Compiled
from flightsw.records import Array, record
from ground.data.errors import InputError, RunError
from ground.data.readings import NO_READING, Plant, Segment
from ground.data.tables import select
from ground.telemetry.framer import Framer, build_frame, read_commands
from ground.telemetry.packets import read_only_bytes
from hil.background import Background
from hil.link.interface import Exchange, Link, no_exchange
from hil.link.messages import LARGEST_MESSAGE
from hil.link.window import WindowLink
from hil.recording.checkpoint import leaves

_FULL = 5 << 20
_WORTH_A_THREAD = 1000
_PLANT_ASTRAY = -1
_PROGRESS = record(first="i8", frame="i8", traffic_bytes="i8", built="i8", stray="i8")
"""`frame` is the next to run. If it is `built`, that many bytes of it follow the traffic; _PLANT_ASTRAY says that
the plant has not finished its step. `stray` is the position of a device that was commanded and is no actuator, or -1.
"""


@entry
def _no_step(memory: tuple[Array, ...], row: int, commands: Array, values: Array, stamps: Array) -> bool:
    return True


_NO_PLANT = Plant(_no_step, (), {}, str)


@functools.cache
def _loop_for(step: Callable[..., bool], exchange: Exchange) -> Callable[..., None]:
    closed = step is not _no_step

    @entry
    def loop(progresses: Array, traffic: Array, framer: Any, plant: Any, signals: Any, link: Any, stop: int) -> None:
        progress, (commands, values, stamps) = progresses[0], signals
        while progress.frame < stop and progress.traffic_bytes < _FULL and progress.stray < 0:
            row, at = progress.frame - progress.first, progress.traffic_bytes
            if not step(plant, row, commands, values[row], stamps[row]):
                progress.built = _PLANT_ASTRAY
                return
            size = progress.built = build_frame(framer, progress.frame, values[row], stamps[row], traffic, at)
            replied = exchange(link, traffic, at, size, progress.frame)
            if replied < 0:
                return
            progress.frame, progress.traffic_bytes, progress.built = progress.frame + 1, at + size + replied, 0
            if closed:
                progress.stray = read_commands(framer, traffic[at + size : at + size + replied], commands)

    return loop


class FrameLoop:
    """`deliver` gets the traffic when much has gathered, and as often as the link asks, so that a kill loses little.

    `meanwhile` is called when many frames have been sent, and there would be nothing to do but wait. With
    `in_background`, that is so of frames that run in this process too, since a second thread then runs them.
    """

    def __init__(self, load: Load, deliver: Callable[[bytes], None], meanwhile: Callable[[], None]) -> None:
        self._load, self.framer, self._deliver, self._meanwhile = load, Framer(load), deliver, meanwhile
        self._progresses = np.zeros(1, _PROGRESS)
        self._progress = self._progresses[0]
        self._progress.stray = -1
        self._traffic = np.empty(_FULL + 2 * LARGEST_MESSAGE, np.uint8)
        self._commands = np.zeros((len(self.framer.devices), self.framer.width))
        self._delivered_at, self._plant = time.monotonic(), _NO_PLANT
        self.in_background = False

    def overlaps(self, frames: int) -> bool:
        return self.in_background and frames >= _WORTH_A_THREAD

    def begin(self, segment: Segment) -> None:
        """Make ready to run this segment's frames."""
        self._segment, self._plant = segment, segment.plant or _NO_PLANT
        self._progress.first = self._progress.frame = self._shown = int(segment.frames[0])
        self._progress.built = 0
        self.framer.report_in(int(segment.frames[-1]))
        shape = len(segment.frames), len(self._commands) if segment.plant else 0
        self._values, self._stamps = np.zeros((*shape, self.framer.width)), np.full(shape, NO_READING)

    def compile(self, segments: Iterable[Segment], exchange: Exchange, context: tuple[Array, ...], most: int) -> range:
        """A burst of no frames, which compiles what these segments need before a flight computer has to wait."""
        Framer(self._load).frame(0)
        read_commands(self.framer.memory, read_only_bytes(b""), self._commands)
        for segment in segments:
            self.begin(segment)
            self._burst(self._plant, 0, exchange, context, 0)
            if segment.plant and isinstance(segment.plant.step, Compiled):
                arguments = (segment.plant.memory, 0, self._commands, self._values[0], self._stamps[0])
                segment.plant.step.compile(tuple(map(numba.typeof, arguments)))
        return range(0)

    def _burst(self, plant: Plant, stop: int, exchange: Exchange, context: tuple[Array, ...], most: int) -> range:
        first, signals = int(self._progress.frame), (self._commands, self._values, self._stamps)
        if isinstance(plant.step, Compiled) and not (plant.faults and most):
            loop, stop = _loop_for(plant.step, exchange), min(stop, first + most)
            arguments = (self._progresses, self._traffic, self.framer.memory, plant.memory, signals, context, stop)
            # Only this thread hears Ctrl-C, so a loop that has yet to compile runs here.
            if self.overlaps(stop - first) and cast(Compiled, loop).signatures:
                with Background(functools.partial(loop, *arguments)):
                    self._meanwhile()
            else:
                loop(*arguments)
        return range(first, int(self._progress.frame))

    def skip(self, stop: int) -> None:
        """Build frames and send none, so that the queue and the sequence counts are as if they had run."""
        while self._progress.frame < stop:
            if not self._burst(_NO_PLANT, stop, no_exchange, (), stop):
                self._build(_NO_PLANT)
                self._progress.frame += 1
            self._progress.traffic_bytes = self._progress.built = 0
            self._shown = int(self._progress.frame)

    def run(self, link: Link) -> None:
        """The rest of the segment. Frames that ran are delivered even if a later one fails."""
        progress, stop = self._progress, int(self._segment.frames[-1]) + 1
        burst = functools.partial(self._burst, self._plant, stop)
        try:
            while progress.frame < stop:
                before = progress.frame
                if isinstance(link, WindowLink) and link.window > 1 and not self._segment.plant:
                    self._run_many(link, stop)
                elif not progress.built:
                    link.run_compiled(burst)
                if progress.built or progress.frame == before:
                    self._run_one(link)
                if progress.stray >= 0:
                    raise RunError(f"the flight computer commanded sensor {progress.stray}, which is no actuator")
                self._keep(link, [b""])
        finally:
            self._flush()

    def await_replies(self, link: Link) -> None:
        try:
            self._keep(link, link.outstanding())
        finally:
            self._flush()

    def _build(self, plant: Plant) -> bytes:
        progress = self._progress
        row, at = progress.frame - progress.first, progress.traffic_bytes
        readings = self._values[row], self._stamps[row]
        if not progress.built:
            progress.built = _PLANT_ASTRAY
            if plant is _NO_PLANT or plant.step(plant.memory, row, self._commands, *readings):
                for fault in plant.faults:
                    fault(*readings)
                progress.built = build_frame(self.framer.memory, progress.frame, *readings, self._traffic, at)
        if progress.built <= 0:
            raise RunError(plant.failure(int(progress.frame)))
        return self._traffic[at : at + progress.built].tobytes()

    def _run_many(self, link: WindowLink, stop: int) -> None:
        progress, at = self._progress, int(self._progress.traffic_bytes)
        numbers = self._burst(_NO_PLANT, stop, no_exchange, (), stop)
        frames, progress.traffic_bytes = self._traffic[at : progress.traffic_bytes].copy(), at
        if numbers:
            self._keep(link, link.post_many(numbers, frames, self._meanwhile))

    def _run_one(self, link: Link) -> None:
        progress, number, frame = self._progress, int(self._progress.frame), self._build(self._plant)
        if self._segment.plant:
            consumed, reply = link.exchange(number, frame)
            progress.stray = read_commands(self.framer.memory, read_only_bytes(reply), self._commands)
            traffic: Iterable[bytes] = [consumed + reply]
        else:
            traffic = link.post(number, frame)
        progress.frame, progress.built = number + 1, 0
        self._keep(link, traffic)

    def _keep(self, link: Link, traffic: Iterable[bytes]) -> None:
        for piece in traffic:
            at = int(self._progress.traffic_bytes)
            if at + len(piece) > len(self._traffic):
                self._flush(piece)
                continue
            self._traffic.data[at : at + len(piece)] = piece
            self._progress.traffic_bytes += len(piece)
            if at + len(piece) >= _FULL or time.monotonic() > self._delivered_at + link.delivery_interval:
                self._flush()

    def _flush(self, more: bytes = b"") -> None:
        at, built = int(self._progress.traffic_bytes), max(int(self._progress.built), 0)
        traffic, self._progress.traffic_bytes = self._traffic[:at].tobytes() + more, 0
        self._traffic[:built] = self._traffic[at : at + built]
        if traffic:
            self._deliver(traffic)
        self._delivered_at = time.monotonic()

    def take_flown(self) -> Segment:
        """A plant's readings and truth since this was last called."""
        rows = slice(self._shown - self._progress.first, self._progress.frame - self._progress.first)
        self._shown = int(self._progress.frame)
        channels = self.framer.channels(self._values[rows], self._stamps[rows])
        return Segment(self._segment.frames[rows], channels, select(self._segment.truth, rows))

    def _carried(self) -> dict[str, Array]:
        parts = {"commands": self._commands, "sequences": self.framer.sequences}
        parts |= {f"plant/{name}": values for name, values in self._plant.state.items()}
        return dict(leaf for name, values in parts.items() for leaf in leaves(name, values))

    def saved(self) -> dict[str, Array]:
        """All that a closed loop needs to carry on, with any frame that its plant has made and nobody has answered."""
        if self._plant is _NO_PLANT or self._progress.built == _PLANT_ASTRAY:
            return {}
        return self._carried() | {"unanswered": self._traffic[: self._progress.built]}

    def restore(self, saved: Mapping[str, Array]) -> None:
        if "unanswered" not in saved:
            raise InputError(
                "this checkpoint has no plant, so it resumes only in replay or estimate: "
                "to resume a closed loop, save one with `run --checkpoint`"
            )
        for name, values in self._carried().items():
            if name in saved and (saved[name].shape, saved[name].dtype) == (values.shape, values.dtype):
                values[...] = saved[name]
            elif not name.startswith("plant/faults"):
                raise InputError(f"the checkpoint's {name} does not fit this scenario's [truth]")
        unanswered = saved["unanswered"].ravel()[:LARGEST_MESSAGE]
        self._traffic[: len(unanswered)], self._progress.built = unanswered, len(unanswered)
        self._shown += len(unanswered) > 0
