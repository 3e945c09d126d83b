"""The scenario's `[align]` table."""

import math
from dataclasses import dataclass

from flightsw.checks import not_negative, positive, within

METHODS = ("batch", "kalman", "two-stage")
_ARCSEC = math.radians(1) / 3600


@dataclass(frozen=True, kw_only=True)
class AlignSettings:
    """`shock` and `prelaunch` are one sigma of a mount's error about each axis, in rad. `gate` is in sigma.

    Relative alignments are quoted against the `reference` sensor. The mounts of `trusted` sensors stay as
    they are. A batch frame spans `window` seconds at most.
    """

    shock: float = 60 * _ARCSEC
    prelaunch: float = 10 * _ARCSEC
    reference: str | None = None
    trusted: tuple[str, ...] = ()
    gate: float = 4.0
    window: float | None = None
    calibrate_gyro: bool = False
    gyro_scale_sigma: float = 3e-4
    magnetometers: tuple[str, ...] = ()
    magnetometer_scale_sigma: float = 5e-3
    magnetometer_bias_sigma: float = 300.0

    def __post_init__(self) -> None:
        not_negative(self, "window")
        positive(self, "magnetometer_bias_sigma")
        within(self, "prelaunch", 0, math.pi)
        within(self, "shock", 1e-9, math.pi)
        within(self, "gate", 2, 1e6)
        within(self, "gyro_scale_sigma", 1e-9, 1)
        within(self, "magnetometer_scale_sigma", 1e-9, 1)
