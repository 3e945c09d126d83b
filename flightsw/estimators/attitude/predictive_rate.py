"""The predictive filter whose model error corrects the rate. It converges from any attitude."""

from dataclasses import dataclass

from flightsw.core.task import Recipe, Task, Vehicle
from flightsw.estimators.attitude.predictive_filter import SharedOptions, predictive_task


@dataclass(frozen=True, kw_only=True)
class Options(SharedOptions):
    """With `adapt`, the weight starts at `weight` and then moves to lessen the prediction error."""

    weight: float = 1e8
    adapt: bool = False


def build(options: Options, vehicle: Vehicle) -> Task:
    return predictive_task(options, vehicle, None, options.adapt)


RECIPE = Recipe(build, Options)
