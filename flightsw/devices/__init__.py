"""What the flight computer is told about its sensors."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Final, Literal, TypeAlias

from flightsw.checks import not_negative, positive, unit_quaternion, within

Triple: TypeAlias = tuple[float, float, float]
Quadruple: TypeAlias = tuple[float, float, float, float]

GYRO: Final = 1
VECTOR: Final = 2
ATTITUDE: Final = 3
STAR_MAPPER: Final = 4
ANGLE: Final = 5
ACTUATOR: Final = 6

MAX_SLITS: Final = 8


@dataclass(frozen=True, kw_only=True)
class Sensor:
    code: ClassVar[int]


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


@dataclass(frozen=True, kw_only=True)
class Gyro(MountedSensor):
    """`noise` is the angle random walk in rad/sqrt(s), and `bias_walk` is in rad/s/sqrt(s)."""

    code = GYRO
    bias_walk: float = 0.0
    bias_sigma: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        not_negative(self, "bias_walk")
        positive(self, "bias_sigma")


@dataclass(frozen=True, kw_only=True)
class VectorSensor(MountedSensor):
    """With `direction`, readings and references are scaled to unit length and `noise` is in rad.

    `reference` is a fixed inertial vector, or the name of the task that computes it on board.
    """

    code = VECTOR
    direction: bool = False
    reference: Triple | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.reference, tuple) and not any(self.reference):
            raise ValueError("reference must not be the zero vector")


@dataclass(frozen=True, kw_only=True)
class AttitudeSensor(MountedSensor):
    """A star tracker, or anything else that gives a quaternion. `noise` is in rad about its own axes."""

    code = ATTITUDE


@dataclass(frozen=True, kw_only=True)
class Direction:
    azimuth: float
    elevation: float

    @property
    def vector(self) -> Triple:
        level = math.cos(self.elevation)
        return level * math.cos(self.azimuth), level * math.sin(self.azimuth), math.sin(self.elevation)


@dataclass(frozen=True, kw_only=True)
class Star(Direction):
    magnitude: float = 1.0


@dataclass(frozen=True, kw_only=True)
class StarMapper(Sensor):
    """`slits` are the normals of the slit planes, in the body. `noise` is in s, for magnitude 1.

    It sees half of `field_of_view` to each side of the body's x-y plane. Its sky is either the fixed
    list `stars`, or a catalogue from which the ground keeps the onboard table filled.
    """

    code = STAR_MAPPER
    noise: float
    slits: tuple[Direction, ...]
    field_of_view: float = math.pi
    earth_blockage: bool = False
    stars: tuple[Star, ...] = ()
    catalogue: Literal["hipparcos"] | None = None
    # Out of the load's digest: only the ground reads it, and the path differs from host to host.
    catalogue_file: str | None = field(default=None, repr=False)
    magnitude_limit: float | None = None

    def __post_init__(self) -> None:
        positive(self, "noise", "field_of_view")
        within(self, "slit_count", 1, MAX_SLITS)
        within(self, "field_of_view", 0, math.pi)
        if self.catalogue and self.catalogue_file:
            raise ValueError("give catalogue or catalogue_file, not both")
        if self.catalogue and self.magnitude_limit is None:
            raise ValueError(f"the {self.catalogue} catalogue needs a magnitude_limit, such as 3.5")

    @property
    def catalogued(self) -> bool:
        """A catalogue takes the place of `stars`."""
        return bool(self.catalogue or self.catalogue_file)

    @property
    def slit_count(self) -> int:
        return len(self.slits)


@dataclass(frozen=True, kw_only=True)
class AngleSensor(Sensor):
    code = ANGLE
    noise: float

    def __post_init__(self) -> None:
        positive(self, "noise")


@dataclass(frozen=True, kw_only=True)
class Actuator(Sensor):
    """Takes commands, and reports the command that it applied."""

    code = ACTUATOR


KINDS: Final[dict[str, type[Sensor]]] = {
    "gyro": Gyro,
    "vector": VectorSensor,
    "attitude": AttitudeSensor,
    "star-mapper": StarMapper,
    "angle": AngleSensor,
    "actuator": Actuator,
}
