"""Sensor readings on the ground, from a simulated world or a log, and the runs of frames that carry them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Protocol

import numpy as np

from flightsw.records import Array
from ground.data.tables import Table, empty_table

NO_READING: Final = np.iinfo(np.int64).min
_READINGS_AT_ONCE: Final = 65_536
_SHORT_BATCH = 4096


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
        # A mask is several times slower on narrow rows than `take`.
        places = rows.nonzero()[0] if isinstance(rows, np.ndarray) and rows.dtype == bool else None
        columns = self.time_ns, self.values, self.references, self.taken_ns
        chosen: list[Any] = [c if c is None else c[rows] if places is None else c.take(places, 0) for c in columns]
        return Channel(*chosen)

    @staticmethod
    def joined(pieces: "Sequence[Channel]") -> "Channel":
        """Pieces of one sensor's readings, end to end."""
        if len(pieces) == 1:
            return Channel(pieces[0].time_ns, pieces[0].values, pieces[0].references)
        references = [piece.references for piece in pieces if piece.references is not None]
        times, values = (np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("time_ns", "values"))
        return Channel(times, values, np.concatenate(references) if references else None)

    def between(self, after_ns: int, until_ns: int) -> "Channel":
        return self[slice(*np.searchsorted(self.time_ns, (after_ns, until_ns), side="right"))]


@dataclass(frozen=True, eq=False)
class Track:
    """The spacecraft's inertial positions (n, 3) in m, at two or more increasing times."""

    time_ns: Array
    positions: Array


@dataclass(frozen=True)
class Plant:
    """What the flight computer's commands move, and which must therefore advance one frame at a time.

    `step(memory, row, commands, values, stamps)` advances to the end of the segment's frame `row`. The arrays have a
    row for each device. `commands` holds the last that each was given. For each reading, the step fills in `values`
    and replaces the stamp, NO_READING, with its time. If it returns False, `failure(frame)` says why. Compile it
    for speed. `state` is that part of `memory` which carries over from one frame to the next.
    """

    step: Callable[..., bool]
    memory: tuple[Array, ...]
    state: Mapping[str, Array]
    failure: Callable[[int], str]
    faults: tuple[Callable[[Array, Array], None], ...] = ()
    """Each changes `values` and `stamps` after a step."""


@dataclass(frozen=True)
class Segment:
    """Consecutive frames and the readings up to the last of them.

    `truth` has a row at each time for which an estimate may come. Its columns bear the names of
    the estimator's: `qx` to `qw`, `bias_x` and so on. In a closed loop it has a row for each frame,
    which the `plant` fills in as it makes the readings.
    """

    frames: Array
    channels: Mapping[str, Channel]
    truth: Table = field(default_factory=empty_table)
    plant: Plant | None = None
    faulted: frozenset[str] = frozenset()
    """The `mark` of each fault that the readings already have."""


class Source(Protocol):
    """A simulated world or a log. It hands over a little at a time, so that memory stays flat."""

    @property
    def frame_count(self) -> int | None:
        """About how many frames to expect, for the progress bar."""

    def segments(self) -> Iterator[Segment]: ...

    def findings(self) -> dict[str, Any]:
        """Entries for the summary, once the run is over. `notes` is a list of sentences for the user."""


def frame_of(time_ns: Any, period_ns: int) -> Any:
    """The frame that carries a reading of this time."""
    return -(-time_ns // period_ns)


def frames_in_pieces(channels: Sequence[Channel], period_ns: int) -> Iterator[list[Array]]:
    """The frame of each reading of each channel, a stretch of whole frames at a time, so that memory stays small."""
    samples = [channel.time_ns[_READINGS_AT_ONCE::_READINGS_AT_ONCE] for channel in channels]
    cuts_ns = np.unique(frame_of(np.concatenate(samples), period_ns)) * period_ns
    for pieces in zip(*(np.split(c.time_ns, c.time_ns.searchsorted(cuts_ns, "right")) for c in channels), strict=True):
        yield [frame_of(piece, period_ns) for piece in pieces]


def frame_batches(first: int, last: int, batch: int) -> Iterator[Array]:
    """Frames `first` to `last`, cut at multiples of `batch` so that a run and its log are cut alike.

    A batch costs as much as a thousand frames, so a few left over join a long one. Short batches are kept as they
    are, since they are short for the sake of an uplink that depends on the cut.
    """
    while first <= last:
        stop = (first // batch + 1) * batch
        if stop + max(batch - _SHORT_BATCH, 0) // 4 > last:
            stop = last + 1
        yield np.arange(first, stop)
        first = stop
