"""One piece of a run, as everything that watches the run sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from flightsw.records import Array
from ground.data.readings import Channel
from ground.data.tables import Table, empty_table


@dataclass(frozen=True)
class Innovations:
    """One sensor's innovation packets, as columns. `values` and `variance` have a row for each axis."""

    time_ns: Array
    outcome: Array
    freedom: Array
    ratio: Array
    values: Array
    variance: Array

    def __getitem__(self, rows: Array) -> "Innovations":
        """`rows` is a mask."""
        return Innovations(*(column.compress(rows, axis=-1) for column in vars(self).values()))


@dataclass(frozen=True)
class FlownFrames:
    traffic: bytes
    """Each frame as it was consumed, then its reply."""
    packets: Mapping[str, Array]
    """The same, as a structured array for each kind of packet."""
    channels: Mapping[str, Channel]
    estimates: Table
    truth: Table
    errors: Table
    world: Table = field(default_factory=empty_table)
    """All the truth of these frames, where `truth` has only the rows that have an estimate."""
    _innovations: dict[int, Innovations] = field(default_factory=dict, init=False)

    def innovations(self, position: int) -> Innovations:
        """Those of the sensor in this position."""
        if position not in self._innovations:
            every = self.packets["innovation"]
            rows = every.take((every["sensor"] == position).nonzero()[0])
            # An upset can put any bits into the telemetry.
            with np.errstate(invalid="ignore"):
                numbers = [rows[name].T.astype(float, order="C") for name in ("ratio", "innovation", "variance")]
            codes = rows["outcome"].copy(), rows["freedom"].copy()
            self._innovations[position] = Innovations(rows["time_ns"].astype(np.int64), *codes, *numbers)
        return self._innovations[position]


@runtime_checkable
class Observer(Protocol):
    """Watches a run. A world may be one too, to score what only it knows the truth of."""

    def add(self, batch: FlownFrames) -> None: ...
