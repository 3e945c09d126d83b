"""The `[truth]` table of a slewing spacecraft."""

import math
from dataclasses import dataclass, field

from flightsw.checks import not_negative, positive, within
from flightsw.devices import Triple

_ARCSEC = math.radians(1) / 3600


@dataclass(frozen=True, kw_only=True)
class Options:
    """The errors are sigmas for each axis or element, from which the seed draws.

    Each sensor but the gyro is read at `first` + its entry in `offsets`, then every `interval` seconds.
    An entry in `misalignments`, a rotation vector in body axes, replaces that sensor's draw.
    `first_outlier` names a sensor whose first reading is an outlier.
    """

    amplitudes: Triple = (math.radians(20), math.radians(20), math.radians(40))
    periods: Triple = (900.0, 1300.0, 1800.0)
    shock: float = 60 * _ARCSEC
    prelaunch: float = 10 * _ARCSEC
    misalignments: dict[str, Triple] = field(default_factory=dict)
    first: float = 1.0
    interval: float = 10.0
    offsets: dict[str, float] = field(default_factory=dict)
    star_field: float = math.radians(4)
    outlier_rate: float = 0.0
    outlier_size: float = 600 * _ARCSEC
    first_outlier: str | None = None
    gyro_bias: float = math.radians(0.01) / 3600
    gyro_scale: float = 0.0
    magnetometer_scale: float = 0.0
    magnetometer_bias: float = 0.0

    def __post_init__(self) -> None:
        positive(self, "periods")
        not_negative(self, "shock", "prelaunch", "outlier_size", "gyro_bias", "gyro_scale")
        not_negative(self, "magnetometer_scale", "magnetometer_bias")
        within(self, "first", 0, 1e9)
        within(self, "interval", 1e-4, 1e9)
        within(self, "star_field", 0, 1.5)
        within(self, "outlier_rate", 0, 1)
        if not all(0 <= offset <= 1e9 for offset in self.offsets.values()):
            raise ValueError(f"offsets must be from 0 to 1e9, not {self.offsets}")
