"""Sensor readings on the ground, from a simulated world or a log, and the runs of frames that carry them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from flightsw.records import Array
from ground.data.tables import Table, empty_table


@dataclass(frozen=True)
class Channel:
    """One sensor's readings, in time order. `values` has a column for each of the sensor's `columns`.

    `references` (n, 3) are a vector sensor's inertial vectors: None, or NaN in a row, leaves them
    to the flight computer. A sighting of an unknown star has NaN for its star.
    """

    time_ns: Array
    values: Array
    references: Array | None = None
    taken_ns: Array | None = None
    """When the readings were really taken, where a faulty clock has stamped them otherwise."""

    @property
    def sent_ns(self) -> Array:
        return self.time_ns if self.taken_ns is None else self.taken_ns

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: Any) -> "Channel":
        columns = (self.references, self.taken_ns)
        return Channel(self.time_ns[rows], self.values[rows], *(None if c is None else c[rows] for c in columns))

    @staticmethod
    def joined(pieces: "Sequence[Channel]") -> "Channel":
        """Pieces of one sensor's readings, end to end."""
        references = [piece.references for piece in pieces if piece.references is not None]
        times, values = (np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("time_ns", "values"))
        return Channel(times, values, np.concatenate(references) if references else None)

    def between(self, after_ns: int, until_ns: int) -> "Channel":
        return self[slice(*np.searchsorted(self.time_ns, (after_ns, until_ns), side="right"))]


@dataclass(frozen=True)
class Segment:
    """Consecutive frames and the readings up to the last of them.

    `truth` has a row at each time for which an estimate may come. Its columns bear the names of
    the estimator's: `qx` to `qw`, `bias_x` and so on.
    """

    frames: Array
    channels: Mapping[str, Channel]
    truth: Table = field(default_factory=empty_table)


class Source(Protocol):
    """A simulated world or a log. It hands over a little at a time, so that memory stays flat."""

    @property
    def frame_count(self) -> int | None:
        """About how many frames to expect, for the progress bar."""

    def segments(self) -> Iterator[Segment]: ...

    def findings(self) -> dict[str, Any]:
        """Entries for the summary, once the run is over. `notes` is a list of sentences for the user."""


@dataclass(frozen=True)
class CompiledPlant:
    """A plant's two steps as compiled functions of its `memory`, for a loop that never leaves compiled code.

    `sense(memory, frame, readings)` fills rows of (sensor position, value) and returns how many.
    `actuate(memory, sensor, command)` returns True. Either may decline, with -1 or False and nothing
    changed; the plant's own method is then called for that frame.
    """

    sense: Callable[..., int]
    actuate: Callable[..., bool]
    memory: tuple[Array, ...]


@runtime_checkable
class Plant(Protocol):
    """A world that the flight computer's commands move, so that it advances one frame at a time."""

    @property
    def compiled(self) -> CompiledPlant | None: ...

    @property
    def frame_count(self) -> int:
        """Frames 0 up to this one less are run."""

    def sense(self, frame: int) -> list[tuple[int, float]]:
        """Advance to the end of the frame. Returns the (sensor position, value) of each scalar reading."""

    def actuate(self, sensor: int, command: float) -> None:
        """Take a command from the reply to the frame just sensed."""

    def take_segment(self) -> Segment:
        """The frames, readings and truth since this was last called."""

    def findings(self) -> dict[str, Any]: ...


def frame_of(time_ns: Any, period_ns: int) -> Any:
    """The frame that carries a reading of this time."""
    return -(-time_ns // period_ns)


def frame_batches(first: int, last: int, batch: int) -> Iterator[Array]:
    """Frames `first` to `last`, cut at multiples of `batch` so that a run and its log are cut alike."""
    while first <= last:
        stop = min((first // batch + 1) * batch, last + 1)
        yield np.arange(first, stop)
        first = stop
