"""What a task is, and what it may know at boot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from flightsw.checks import LoadError, not_negative, positive, within
from flightsw.core.spacecraft import Spacecraft
from flightsw.devices import Sensor
from flightsw.devices.ports import Port, ports_of
from flightsw.protocol.definition import Field, Packet
from flightsw.records import Array, Layout, Record, filled

S = TypeVar("S", bound=Sensor)
Step: TypeAlias = Callable[[Record, Record, Record], int]

NANOSECONDS = 1_000_000_000


class Stage(IntEnum):
    """The order of tasks within a frame. Of the ACQUIRE and ESTIMATE tasks, only the active one runs."""

    HEALTH = 0
    UPLINK = 1
    COMMAND = 2
    PREPARE = 3
    ACQUIRE = 4
    ESTIMATE = 5
    SUPERVISE = 6
    CONTROL = 7
    ACTUATE = 8
    MONITOR = 9
    DOWNLINK = 10
    BETWEEN_FRAMES = 11


@dataclass(frozen=True, kw_only=True)
class Task:
    """A step function with its memory.

    `step(bus, state, settings)` is compiled with `entry` and returns a status; anything but OK
    disables it. `state` starts as zeros. It is the task's own, as are its read-only `settings`.
    """

    step: Step
    stage: Stage
    state: Layout
    settings: Array = field(default_factory=filled)
    telemetry: tuple[Field, ...] = ()
    """The fields of the record that the task hands to `publish`."""
    errors: tuple[str, ...] = ()
    """An estimator's error states, in the order of its `covariance` telemetry field."""
    packets: tuple[Packet, ...] = ()
    """Further packets that the task receives or sends."""
    provides: Mapping[str, Array] = field(default_factory=dict)
    """Sections that it adds to the bus, with their contents at boot."""
    needs: tuple[str, ...] = ()
    """Tasks to load with it. It sees their sections. The first estimator among them is its delegate."""
    check: Callable[[Mapping[str, "Task"]], None] | None = None
    """Called at boot with the tasks that it needs. It raises ValueError if they will not do."""
    essential: bool = False
    """It runs in every frame, whatever the schedule says, and cannot be disabled."""
    searches: bool = False
    """An estimator that can start from a solution whose error about one axis is of any size."""
    gate: float = 7.0
    """For an estimator with `errors`: the sigmas beyond which the monitor takes an innovation for a misfit."""

    @property
    def estimates(self) -> bool:
        return self.stage in (Stage.ACQUIRE, Stage.ESTIMATE)

    @property
    def selectable(self) -> bool:
        """An acquisition only hands over, so it cannot be the estimator that is wanted."""
        return self.stage == Stage.ESTIMATE


@dataclass(frozen=True, kw_only=True)
class Flight:
    """The flight computer's own settings. Times are in seconds."""

    estimator: str
    standby: tuple[str, ...] = ()
    period: float = 1.0
    major_frame: int = 100
    max_gap: float = 600.0
    memory_words: int = 16_384
    readings_per_frame: int = 32
    downlink_bytes: int = 4096
    seed: int = 0
    precision: Literal["double", "single"] = "double"

    def __post_init__(self) -> None:
        within(self, "period", 1e-5, 3600)
        within(self, "major_frame", 1, 1_000_000)
        within(self, "max_gap", self.period, 1e7)
        within(self, "memory_words", 1, 1 << 24)
        within(self, "readings_per_frame", 4, 512)
        within(self, "downlink_bytes", 1024, 60_000)
        within(self, "seed", 0, 2**32 - 1)

    @property
    def period_ns(self) -> int:
        return round(self.period * NANOSECONDS)

    @property
    def max_gap_ns(self) -> int:
        return round(self.max_gap * NANOSECONDS)


@dataclass(frozen=True, kw_only=True)
class Vehicle:
    """What a task may know at boot, besides its own options."""

    flight: Flight
    sensors: Mapping[str, Sensor]
    epoch: float = 0.0
    """The scenario's epoch, in seconds since 2000-01-01T12:00 UTC."""
    spacecraft: Spacecraft | None = None
    model: Any = None
    """The scenario's `[model]` table, as the declaration's `model` class."""

    @property
    def real(self) -> Layout:
        """What REAL stands for in this load."""
        return np.dtype("f4" if self.flight.precision == "single" else "f8")

    @cached_property
    def ports(self) -> dict[str, Port]:
        return ports_of(self.sensors)

    @property
    def widest_reading(self) -> int:
        return max((sensor.value_count for sensor in self.sensors.values()), default=0)

    def sensors_of(self, kind: type[S]) -> dict[str, S]:
        return {name: sensor for name, sensor in self.sensors.items() if isinstance(sensor, kind)}

    def only(self, kind: type[S]) -> tuple[int, S]:
        """The position and description of the one sensor of this kind."""
        found = [(i, sensor) for i, sensor in enumerate(self.sensors.values()) if isinstance(sensor, kind)]
        if len(found) != 1:
            raise LoadError(f"it needs exactly one {kind.__name__} among the sensors, and there are {len(found)}")
        return found[0]


@dataclass(frozen=True)
class NoOptions:
    pass


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """A task runs in frames where frame % period == offset.

    `budget` is seconds of host time for a run, and `instructions` the same on a target.
    """

    period: int = 1
    offset: int = 0
    budget: float | None = None
    enabled: bool = True
    # Out of the load's digest: it changes nothing that flies.
    instructions: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        within(self, "period", 1, 1_000_000)
        not_negative(self, "offset")
        within(self, "offset", 0, self.period - 1)
        positive(self, "budget", "instructions")
