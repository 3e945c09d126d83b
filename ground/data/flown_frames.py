"""One piece of a run, as everything that watches the run sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from flightsw.records import Array
from ground.data.readings import Channel
from ground.data.tables import Table, empty_table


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


@runtime_checkable
class Observer(Protocol):
    """Watches a run. A world may be one too, to score what only it knows the truth of."""

    def add(self, batch: FlownFrames) -> None: ...
