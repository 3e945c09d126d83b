"""The predictive filter whose model error corrects the rate. It converges from any attitude."""

from dataclasses import dataclass

from flightsw.estimators.attitude.predictive_filter import SharedOptions, boot_predictive, predictive_estimator


@dataclass(frozen=True, kw_only=True)
class Options(SharedOptions):
    """With `adapt`, the weight starts at `weight` and then moves to lessen the prediction error."""

    weight: float = 1e8
    adapt: bool = False


step = predictive_estimator(Options, lambda options, vehicle: boot_predictive(vars(options), vehicle))
