"""The built-in tasks and estimators. A module is imported only when a scenario names it."""

import importlib
from typing import Final

from flightsw.task import Recipe

ALWAYS_LOADED: Final = ("health", "uplink", "commands", "downlink")

BUILT_IN: Final = {
    "uplink": "tasks.uplink",
    "downlink": "tasks.downlink",
    "commands": "tasks.commands",
    "health": "tasks.health",
    "upsets": "tasks.upsets",
    "orbit": "tasks.orbit",
    "field": "tasks.field",
    "sun": "tasks.sun",
    "mode": "tasks.mode",
    "control": "tasks.control",
    "star-chart": "tasks.star_chart",
    "star-identification": "tasks.star_identification",
    "acquisition": "estimators.acquisition",
    "mekf": "estimators.mekf",
    "gyroless": "estimators.gyroless",
    "predictive": "estimators.predictive",
    "predictive-rate": "estimators.predictive_rate",
    "pointing-two-stage": "estimators.pointing_two_stage",
    "pointing-kalman": "estimators.pointing_kalman",
    "alignment-two-stage": "estimators.alignment_two_stage",
    "ekf": "estimators.ekf",
    "window": "estimators.window",
    "schmidt": "estimators.schmidt",
    "noise-added": "estimators.noise_added",
    "least-squares": "estimators.least_squares",
    "jazwinski": "estimators.jazwinski",
}


def built_in(name: str) -> Recipe:
    recipe: Recipe = importlib.import_module(f"flightsw.{BUILT_IN[name]}").RECIPE
    return recipe
