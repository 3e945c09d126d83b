"""The multiplicative extended Kalman filter with the gyro left out: what the mode task falls back to."""

from dataclasses import dataclass

from flightsw.core.task import Recipe
from flightsw.estimators.attitude import mekf


@dataclass(frozen=True, kw_only=True)
class Options(mekf.Options):
    use_gyro: bool = False


RECIPE = Recipe(mekf.build, Options)
