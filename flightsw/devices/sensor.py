"""What every kind of device says about itself. Codecs, log columns, faults, XTCE and the C header derive from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from flightsw.checks import positive, unit_quaternion
from flightsw.jit import kernel
from flightsw.protocol.codes import Reason
from flightsw.protocol.definition import Field, Packet
from flightsw.protocol.packets import SENSOR_FIELD
from flightsw.records import Array, Record

Triple: TypeAlias = tuple[float, float, float]
Quadruple: TypeAlias = tuple[float, float, float, float]
Matrix: TypeAlias = tuple[Triple, Triple, Triple]

UNASSIGNED = 0
DEGREE = math.radians(1)
ARCSEC = DEGREE / 3600
_LARGEST_GAIN, _WORST_CONDITION = 1e12, 1e3


def device_packet(name: str, doc: str, *values: Field, apid: int = UNASSIGNED) -> Packet:
    """The device's position, and then its values, which are f8. Without an APID, it gets one from the load."""
    return Packet(name, apid, doc, (SENSOR_FIELD, *values))


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """A sensor or an actuator. The fields of a subclass are its settings."""

    code: ClassVar[int]
    """The `kind` of its readings on board."""
    units: ClassVar[Mapping[str, float]] = {}
    """What one of each unit that a log may use is in ours, which comes first."""
    gives_attitude: ClassVar[bool] = False
    averages: ClassVar[bool] = False
    """A reading stands for the whole interval since the one before."""

    @property
    def packet(self) -> Packet | None:
        """What carries a reading, if it gives any."""
        return None

    @property
    def paired_packet(self) -> Packet | None:
        """What carries a reading and then its `reference`, an inertial vector, if it takes one."""
        return None

    @property
    def command_packet(self) -> Packet | None:
        return None

    @property
    def supplier(self) -> str | None:
        """The task that works out its reference on board."""
        return None

    @property
    def services(self) -> tuple[str, ...]:
        """The tasks that a load must have for it."""
        return (self.supplier,) if self.supplier else ()

    @property
    def needs_reference(self) -> bool:
        """A reading is of no use unless it comes with its reference."""
        return False

    @property
    def unit_length(self) -> bool:
        """Readings and references are scaled to it."""
        return self.gives_attitude

    @property
    def innovation_unit(self) -> str:
        return next(iter(self.units), "sensor's unit")

    @property
    def values(self) -> tuple[Field, ...]:
        return self.packet.fields[1:] if self.packet else ()

    @property
    def value_count(self) -> int:
        return sum(field.count for field in self.values)

    @property
    def error_count(self) -> int:
        """How many numbers say how wrong a reading is."""
        return 3 if self.gives_attitude else self.value_count

    @property
    def discrete(self) -> bool:
        """Its values are whole numbers, which say what was seen. Only the first need be known."""
        return any(field.type != "f8" for field in self.values)

    def columns(self, name: str) -> tuple[str, ...]:
        """In a log."""
        return tuple(f"{name}_{i}" for i in range(self.value_count))

    def reference_columns(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}_ref_{axis}" for axis in "xyz") if self.paired_packet else ()

    def packet_fields(self, values: Array) -> dict[str, Any]:
        """From readings, one to a row."""
        parts = np.split(values, np.cumsum([field.count for field in self.values]), axis=1)
        return {f.name: part if f.count > 1 else part[:, 0] for f, part in zip(self.values, parts, strict=False)}

    def describe(self, entry: Record) -> None:
        """Fill its entry in `bus.config.sensors`."""

    @staticmethod
    @kernel
    def check(entry: Record, reading: Record) -> Reason:
        """On board: refuse a finite and timely reading, or put it in the form that estimators expect."""
        return Reason.NONE


@dataclass(frozen=True, kw_only=True)
class MountedSensor(Sensor):
    """`noise` is one sigma, for all axes or for each. `mount` carries sensor vectors into the body."""

    noise: float | Triple
    mount: Quadruple = (0.0, 0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        positive(self, "noise")
        unit_quaternion(self, "mount")

    @property
    def axis_noise(self) -> Triple:
        return self.noise if isinstance(self.noise, tuple) else (self.noise,) * 3

    @property
    def to_body(self) -> Array:
        """The mount as a matrix."""
        x, y, z, w = self.mount
        skew = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
        return np.asarray(np.eye(3) + 2 * (w * skew + skew @ skew) / (x * x + y * y + z * z + w * w))

    def columns(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}_{axis}" for axis in (("qx", "qy", "qz", "qw") if self.gives_attitude else "xyz"))

    def describe(self, entry: Record) -> None:
        entry.mount = np.divide(self.mount, math.hypot(*self.mount))
        entry.variance = np.square(self.axis_noise)


@dataclass(frozen=True, kw_only=True)
class CalibratedSensor(MountedSensor):
    """It reads `matrix` x truth + `bias`, in its own axes. The `calibration` task takes both out."""

    bias: Triple | None = None
    matrix: Matrix | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bias is not None and not max(map(abs, self.bias)) < _LARGEST_GAIN:
            raise ValueError(f"bias is too large: {list(self.bias)}")
        gains = np.linalg.svd(np.clip(self.known_matrix, -_LARGEST_GAIN, _LARGEST_GAIN), compute_uv=False)
        if not (1 / _LARGEST_GAIN < gains[0] < min(_LARGEST_GAIN, _WORST_CONDITION * gains[2])):
            raise ValueError("matrix must have an inverse: it is near the identity for a good sensor, and not near 0")

    @property
    def calibrated(self) -> bool:
        return self.bias is not None or self.matrix is not None

    @property
    def services(self) -> tuple[str, ...]:
        return super().services + ("calibration",) * self.calibrated

    @property
    def known_bias(self) -> Array:
        return np.array(self.bias or (0, 0, 0), float)

    @property
    def known_matrix(self) -> Array:
        return np.array(self.matrix or np.eye(3), float)

    def corrected(self, values: Array) -> Array:
        """Readings (n, 3) with the known calibration taken out."""
        return (values - self.known_bias) @ np.linalg.inv(self.known_matrix).T if self.calibrated else values
