"""The predictive filter whose model error drives the gyro's bias; or with no gyro and a known inertia, is a torque."""

from dataclasses import dataclass
from typing import Any

from flightsw import plugin as p
from flightsw.checks import within
from flightsw.devices import Gyro
from flightsw.estimators.attitude.predictive_filter import SharedOptions, boot_predictive, predictive_estimator

# A bias hardly changes, but the torque that an error in the inertia stands for turns with the body.
_FOR_A_BIAS, _FOR_A_TORQUE = {"weight": 2e5, "horizon": 1000.0}, {"weight": 1e3, "horizon": 5.0}


@dataclass(frozen=True, kw_only=True)
class Options(SharedOptions):
    """`horizon` is in seconds, and is never less than one step. One step is the published filter."""

    horizon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "horizon", 0, 1e9)


def _boot(options: Options, vehicle: p.Vehicle) -> dict[str, Any]:
    tumbles = vehicle.spacecraft is not None and not vehicle.sensors_of(Gyro)
    defaults = _FOR_A_TORQUE if tumbles else _FOR_A_BIAS
    given = vars(options) | {key: value for key, value in defaults.items() if getattr(options, key) is None}
    return boot_predictive(given, vehicle, tumbles)


step = predictive_estimator(Options, _boot)
