"""A gyro whose bias is a random walk. A reading holds its exact mean over the frame (Farrenkopf's model)."""

import math
from typing import Any

import numpy as np

from flightsw.jit import kernel
from flightsw.kernels.quaternion import rotate_back
from flightsw.kernels.vector import Values
from flightsw.records import Array, Record
from ground.data.rotations import Rotation
from ground.data.tables import spread_axes
from ground.truth.twins.twin import Scene, Twin, distorted


class GyroTwin(Twin):
    keys = Twin.keys - {"every"} | {"bias_walk", "bias_sigma", "scale", "scale_sigma", "matrix", "sampling"}
    keys |= {"quantum", "range"}
    draws = 2

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.instant = (self.truth.sampling or self.sensor.sampling) == "instant"

    def draw(self, scene: Scene) -> Array:
        """Nothing leads up to frame 0."""
        normal = super().draw(scene)
        normal[:, : scene.time_ns.searchsorted(0, "right")] = 0.0
        return normal

    def prepare(self, scene: Scene, normal: Array) -> Array:
        walk = self.sensor.bias_walk if self.truth.bias_walk is None else self.truth.bias_walk
        steps = walk * math.sqrt(self.period) * normal[0]
        bias = np.cumsum(np.vstack([self.bias, steps]), axis=0)[1:]
        self.bias = bias[-1]
        # Estimators see, and estimate, what the known calibration leaves of the bias.
        self.columns = spread_axes("bias", Rotation.from_quat(self.sensor.mount).apply(self.sensor.corrected(bias)))
        if self.sensor.scale_sigma:
            self.columns |= spread_axes(f"{self.name}_scale", np.tile(np.diag(self.scale), (len(bias), 1)))
        white = np.sqrt(self.noise**2 / self.period + walk**2 * self.period / 12) * normal[1]
        return np.column_stack([bias - steps / 2 + white, scene.time_ns > 0])

    @staticmethod
    @kernel
    def sense(device: Record, rows: Array, given: Array, q: Values, rate: Values, reading: Array) -> bool:
        reading[0], reading[1], reading[2] = distorted(device, rotate_back(device.mount, rate), given)
        return bool(given[3])
