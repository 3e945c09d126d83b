"""The calibration states that `mekf` lacks, for a lasting misfit that no known value has been found to mend."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, Final

import numpy as np

from flightsw.devices import Gyro, Photodiodes, VectorSensor
from flightsw.records import Array
from ground.analysis.verdict.readings import observes_attitude
from ground.data.moments import Moments
from ground.data.readings import Channel
from ground.scenario import Scenario

# A gyro whose bias is less well known than this, in rad/s, is of a grade whose scale may be off by the second.
_COARSE_GYRO, _USUAL_SCALE = 3e-5, 0.01
# A length shows a third of a bias's square, so twice its misfit covers the bias on any axis.
_MARGIN: Final = 2.0
_LARGEST_MATRIX_SIGMA: Final = 0.1


class CalibrationWatch:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._sizes: defaultdict[str, Moments] = defaultdict(Moments)
        self._misfits: defaultdict[str, Moments] = defaultdict(Moments)

    def add(self, channels: Mapping[str, Channel]) -> None:
        for name, channel in channels.items():
            if isinstance(sensor := self._scenario.sensors.get(name), Gyro | VectorSensor) and not sensor.unit_length:
                self._sizes[name].add(np.einsum("ij,ij->i", channel.values, channel.values))

    def add_lengths(self, name: str, misfits: Array) -> None:
        """A vector's length less its reference's, in sigmas."""
        self._misfits[name].add(np.square(misfits))

    def settings(self, misfitting: Collection[str]) -> dict[str, Any]:
        """The sigmas that would add the states. They are sized by how far the lengths are off."""
        scenario, found = self._scenario, {}
        if scenario.load.slots[scenario.load.flight.estimator].type != "mekf":
            return {}
        for name, sizes in self._sizes.items():
            sensor, size = scenario.sensors[name], math.sqrt(sizes.mean) if sizes.count else 0.0
            if isinstance(sensor, Gyro):
                matters = _USUAL_SCALE * size > max(sensor.axis_noise)
                if matters and sensor.bias_sigma >= _COARSE_GYRO and not sensor.scale_sigma:
                    found[f"sensors.{name}.scale_sigma"] = _USUAL_SCALE
            elif isinstance(sensor, VectorSensor) and name in misfitting and self._misfits[name].count:
                bias = _MARGIN * math.sqrt(self._misfits[name].mean) * max(sensor.axis_noise)
                # An error as large as the vector is a unit or a broken sensor.
                if 0 < bias < size and not sensor.bias_sigma:
                    found[f"sensors.{name}.bias_sigma"] = bias
                if 0 < bias < size and not np.any(sensor.matrix_sigma):
                    found[f"sensors.{name}.matrix_sigma"] = min(bias / size, _LARGEST_MATRIX_SIGMA)
        return {key: float(f"{value:.2g}") for key, value in found.items()}


def unstartable(scenario: Scenario, heard: Collection[str]) -> dict[str, Any]:
    """What to clear, if one vector is all that was `heard`, and the filter has states that rule out a search."""
    seeing = [scenario.sensors[name] for name in heard if observes_attitude(scenario.sensors[name])]
    if len(seeing) != 1 or not isinstance(seeing[0], VectorSensor):
        return {}
    simulated = scenario.origin.get("truth", {}).get("sensors", {})
    cleared: dict[str, Any] = {}
    for name, sensor in scenario.sensors.items():
        if isinstance(sensor, Photodiodes):
            cleared[f"sensors.{name}"] = False
            if name in simulated:
                cleared[f"truth.sensors.{name}"] = False
        for key in ("scale_sigma",) if isinstance(sensor, Gyro) else ("bias_sigma", "matrix_sigma"):
            if np.any(getattr(sensor, key, 0)):
                cleared[f"sensors.{name}.{key}"] = 0
    return cleared
