"""The multiplicative extended Kalman filter with the gyro left out: what the mode task falls back to."""

from dataclasses import dataclass

from flightsw.estimators import mekf
from flightsw.task import Recipe


@dataclass(frozen=True, kw_only=True)
class Options(mekf.Options):
    use_gyro: bool = False


RECIPE = Recipe(mekf.build, Options)
