"""The multiplicative extended Kalman filter with the gyro left out: what the mode task falls back to."""

from dataclasses import dataclass

from flightsw import plugin as p
from flightsw.estimators.attitude import mekf
from flightsw.estimators.attitude.mekf_steps import FILTER


@dataclass(frozen=True, kw_only=True)
class Options(mekf.Options):
    use_gyro: bool = False


step = p.estimator(state=FILTER, settings=Options, boot=mekf.boot)(mekf.single_step)
