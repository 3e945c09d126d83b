"""The predictive filter whose model error drives the gyro's bias."""

from dataclasses import dataclass

from flightsw.checks import within
from flightsw.estimators.attitude.predictive_filter import SharedOptions, predictive_estimator


@dataclass(frozen=True, kw_only=True)
class Options(SharedOptions):
    """`horizon` is in seconds, and is never less than one step. One step is the published filter."""

    weight: float = 2e5
    horizon: float = 1000.0

    def __post_init__(self) -> None:
        super().__post_init__()
        within(self, "horizon", 0, 1e9)


step = predictive_estimator(Options)
