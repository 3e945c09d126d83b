"""The scenario's `[[faults]]`."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Final, Literal

import numpy as np

from flightsw.checks import not_negative, within
from flightsw.core.task import NANOSECONDS
from flightsw.devices import Sensor
from flightsw.devices.actuators import AxialActuator
from ground.data.errors import InputError, unknown

SENSOR_FAULTS: Final = ("dropout", "stuck", "zero", "spike", "bias", "nan", "clock")
LINK_FAULTS: Final = ("loss", "duplication", "reordering", "delay", "corruption")
_SIZED = ("spike", "bias", "clock", "delay")
_FAULT_STREAM = 0xFA17


@dataclass(frozen=True, kw_only=True)
class Fault:
    """From `start` to `stop` seconds, each reading, message or frame is hit with probability `rate`."""

    kind: Literal[
        "dropout", "stuck", "zero", "spike", "bias", "nan", "clock",
        "loss", "duplication", "reordering", "delay", "corruption",
        "upset", "dead",
    ]  # fmt: skip
    sensor: str | None = None
    start: float = 0.0
    stop: float | None = None
    rate: float = 1.0
    size: float | tuple[float, ...] | None = None
    actuator: str | None = None
    index: int | None = None
    """Which wheel or coil is dead, from 0; by default all."""

    def __post_init__(self) -> None:
        not_negative(self, "start")
        within(self, "stop", 0, 4e9)
        if self.stop is not None and self.stop < self.start:
            raise ValueError(f"stop must be from start on, not {self.stop}")
        within(self, "rate", 0, 1)
        if (self.sensor is None) == (self.kind in SENSOR_FAULTS):
            raise ValueError(f"a {self.kind} fault {'needs a' if self.sensor is None else 'takes no'} sensor")
        if (self.actuator is None) == (self.kind == "dead"):
            raise ValueError(f"a {self.kind} fault {'needs an' if self.actuator is None else 'takes no'} actuator")
        if self.index is not None and self.kind != "dead":
            raise ValueError(f"a {self.kind} fault takes no index")
        if self.kind == "dead" and self.rate != 1:
            raise ValueError("a dead fault takes no rate")
        if (self.size is None) == (self.kind in _SIZED):
            raise ValueError(f"a {self.kind} fault {'needs a' if self.size is None else 'takes no'} size")
        if self.kind in ("clock", "delay"):
            if isinstance(self.size, tuple):
                raise ValueError(f"the size of a {self.kind} fault is one number of seconds")
            within(self, "size", 0 if self.kind == "delay" else -1e6, 1e6)

    @property
    def mark(self) -> str:
        """The name of the empty column that stands for it in a log of what it did."""
        described = repr([(key, value) for key, value in asdict(self).items() if value is not None])
        return f"fault_{zlib.crc32(described.encode()):08x}"

    def covers(self, time_ns: Any) -> Any:
        stop_ns = np.inf if self.stop is None else self.stop * NANOSECONDS
        return (time_ns >= self.start * NANOSECONDS) & (time_ns < stop_ns)


def seeded(faults: Sequence[Fault], kinds: Sequence[str], seed: int) -> list[tuple[Fault, np.random.Generator]]:
    """The faults of these kinds. Each has a stream of its own, so adding one changes no other draw."""
    return [(f, np.random.default_rng([seed, _FAULT_STREAM, i])) for i, f in enumerate(faults) if f.kind in kinds]


def check_faults(faults: Sequence[Fault], sensors: Mapping[str, Sensor]) -> None:
    for i, fault in enumerate(faults):
        if fault.actuator is not None:
            actuators = {name: device for name, device in sensors.items() if isinstance(device, AxialActuator)}
            if fault.actuator not in actuators:
                raise unknown(f"actuator in faults[{i}]", fault.actuator, actuators)
            if not 0 <= (fault.index or 0) < (count := len(actuators[fault.actuator].axes)):
                raise InputError(f"faults[{i}]: index must be from 0 to {count - 1}, not {fault.index}")
        if fault.sensor is None:
            continue
        if fault.sensor not in sensors:
            raise unknown(f"sensor in faults[{i}]", fault.sensor, sensors)
        sensor = sensors[fault.sensor]
        if sensor.discrete and fault.kind not in ("dropout", "nan", "clock"):
            raise InputError(f"faults[{i}]: a sighting has only a time, so its faults are dropout, nan and clock")
        if isinstance(fault.size, tuple) and not 1 < len(fault.size) == sensor.error_count:
            several = f", or {sensor.error_count}" * (sensor.error_count > 1)
            reads = "one number" if sensor.value_count == 1 else f"{sensor.value_count} numbers"
            raise InputError(f"faults[{i}]: {fault.sensor} reads {reads}, so size must be one number{several}")
