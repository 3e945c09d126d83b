"""What a scenario holds."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Final, Literal

import tomli_w

from flightsw.checks import not_negative, positive, within
from flightsw.core.load import Load, Slot
from flightsw.core.spacecraft import Spacecraft
from flightsw.core.task import NANOSECONDS, Flight, Vehicle
from flightsw.devices import ACTUATOR_KINDS, KINDS, Sensor
from ground.data.errors import InputError
from ground.data.readings import Track
from ground.plugins import Plugins, checked_load
from ground.scenario.align import AlignSettings
from ground.scenario.commands import Command
from ground.scenario.convert import to_table
from ground.scenario.document import Document
from ground.scenario.faults import Fault
from ground.scenario.log_format import LogFormat
from ground.scenario.orbit import OrbitSettings
from ground.scenario.smooth import SmoothSettings

SCENARIO_FORMAT: Final = 1
RELEASE: Final = 3
J2000: Final = datetime(2000, 1, 1, 12, tzinfo=UTC)
MAX_FRAMES: Final = 1_000_000_000


@dataclass(frozen=True, kw_only=True)
class LinkSettings:
    """`timeout` is seconds of silence. The ground looks at telemetry, and plans uplinks, every `batch` frames.

    In an open loop, up to `window` frames may be on their way at once.
    """

    timeout: float = 10.0
    batch: int = 8192
    window: int = 4096

    def __post_init__(self) -> None:
        within(self, "timeout", 0.01, 86_400)
        within(self, "batch", 1, 100_000)
        within(self, "window", 1, 4096)


@dataclass(frozen=True, kw_only=True)
class ScoreSettings:
    """Errors count from `start` seconds on."""

    start: float = 0.0

    def __post_init__(self) -> None:
        within(self, "start", 0, 4e9)


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """The form of the `tables` in `--out` that have a row for each time."""

    tables: Literal["csv", "parquet"] = "csv"


@dataclass(frozen=True, kw_only=True)
class FixedKeys:
    """The keys and tables whose shape is fixed."""

    format: int = SCENARIO_FORMAT
    release: int = 1
    """The release that wrote the file. The first did not say."""
    name: str
    description: str = ""
    epoch: datetime = J2000
    duration: float | None = None
    seed: int = 0
    flight: Flight
    link: LinkSettings = field(default_factory=LinkSettings)
    score: ScoreSettings = field(default_factory=ScoreSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    log: LogFormat = field(default_factory=LogFormat)
    spacecraft: Spacecraft | None = None
    orbit: OrbitSettings | None = None
    smooth: SmoothSettings = field(default_factory=SmoothSettings)
    align: AlignSettings = field(default_factory=AlignSettings)
    commands: tuple[Command, ...] = ()
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        positive(self, "duration")
        not_negative(self, "seed")
        within(self, "duration", 0, min(MAX_FRAMES * self.flight.period, 4e9))
        if self.epoch.tzinfo is None:
            object.__setattr__(self, "epoch", self.epoch.replace(tzinfo=UTC))


@dataclass(frozen=True)
class Truth:
    world: str
    options: Any


@dataclass(frozen=True, kw_only=True)
class Scenario(FixedKeys):
    """A validated scenario. Make one with `load_scenario`."""

    sensors: Mapping[str, Sensor]
    """Every device, in the order of their positions in packets: the `actuators` come last."""
    model: Any
    estimators: Mapping[str, Slot]
    tasks: Mapping[str, Slot]
    truth: Truth | None
    plugins: Plugins
    origin: Document
    """What it was made from, before any dispersions were drawn."""
    files: tuple[Path, ...] = field(default=(), compare=False)
    """Those that it was read from, which no result may replace."""
    track: Track | None = None
    """Positions from a log, which take the place of the orbit."""

    @cached_property
    def load(self) -> Load:
        epoch = (self.epoch - J2000).total_seconds()
        vehicle = Vehicle(
            flight=self.flight, sensors=self.sensors, epoch=epoch, spacecraft=self.spacecraft, model=self.model
        )
        return checked_load(vehicle, self.estimators, self.tasks)

    @property
    def actuators(self) -> dict[str, Sensor]:
        return {name: device for name, device in self.sensors.items() if type(device) in ACTUATOR_KINDS.values()}

    @property
    def frame_count(self) -> int:
        """Of a simulation, frame 0 included."""
        if self.duration is None:
            raise InputError("a simulated world needs a duration, to know when to stop")
        return -(-round(self.duration * NANOSECONDS) // self.flight.period_ns) + 1

    def document(self) -> Document:
        """Every setting, defaults included, in SI units."""
        kinds = {kind: name for name, kind in (KINDS | ACTUATOR_KINDS).items()}
        devices = {name: {"kind": kinds[type(s)], **to_table(s)} for name, s in self.sensors.items()}
        actuators = {name: devices.pop(name) for name in self.actuators}
        document: Document = to_table({f.name: getattr(self, f.name) for f in dataclasses.fields(FixedKeys)})
        tasks = {name: slot for name, slot in self.load.slots.items() if name not in self.estimators}
        tables: Document = to_table(
            {
                "sensors": devices,
                "actuators": actuators or None,
                "model": self.model,
                "estimators": {name: _slot_table(slot) for name, slot in self.estimators.items()},
                "tasks": {name: _slot_table(slot) for name, slot in tasks.items()},
                "truth": self.truth and {"world": self.truth.world, **to_table(self.truth.options)},
            }
        )
        return document | tables | {"release": RELEASE}

    def toml(self) -> str:
        return tomli_w.dumps(self.document())


def _slot_table(slot: Slot) -> Document:
    return {"type": slot.type, **to_table(slot.options), "schedule": slot.schedule}
