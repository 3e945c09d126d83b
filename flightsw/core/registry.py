"""The built-in tasks and estimators. A module is imported only when a scenario names it."""

import importlib
from typing import Final

from flightsw.core.declaration import Declaration

ALWAYS_LOADED: Final = ("health", "uplink", "commands", "downlink")

# Each of these modules declares a `step`.
BUILT_IN: Final = {
    "uplink": "services.uplink",
    "calibration": "services.calibration",
    "downlink": "services.downlink",
    "commands": "services.commands",
    "health": "services.health",
    "upsets": "services.upsets",
    "gyro-sampling": "services.gyro_sampling",
    "steady-field": "services.steady_field",
    "orbit": "services.orbit",
    "field": "services.field",
    "sun": "services.sun",
    "mode": "services.gyro_fallback",
    "monitor": "services.monitor.watch",
    "control": "control.single_axis",
    "attitude-control": "control.attitude",
    "guidance": "control.guidance",
    "actuator-monitor": "services.actuator_monitor",
    "actuator-drive": "services.actuator_drive",
    "star-chart": "services.star_chart",
    "star-identification": "services.star_identification",
    "acquisition": "estimators.attitude.acquisition",
    "mekf": "estimators.attitude.mekf",
    "gyroless": "estimators.attitude.gyroless",
    "predictive": "estimators.attitude.predictive",
    "predictive-rate": "estimators.attitude.predictive_rate",
    "pointing-two-stage": "estimators.single_axis.two_stage",
    "pointing-kalman": "estimators.single_axis.kalman",
    "alignment-two-stage": "estimators.attitude.alignment_two_stage",
    "ekf": "estimators.spinner.ekf",
    "window": "estimators.spinner.window",
    "schmidt": "estimators.spinner.schmidt",
    "noise-added": "estimators.spinner.noise_added",
    "least-squares": "estimators.spinner.least_squares",
    "jazwinski": "estimators.spinner.jazwinski",
}


def built_in(name: str) -> Declaration:
    declaration: Declaration = importlib.import_module(f"flightsw.{BUILT_IN[name]}").step
    return declaration
