import math

import numpy as np

from flightsw.records import Array
from ground.data.readings import Channel
from ground.data.tables import spread_axes
from ground.truth.twins.twin import Motion, Twin


class GyroTwin(Twin):
    """The bias is a random walk, and a reading holds its exact mean over the frame (Farrenkopf's model)."""

    keys = Twin.keys - {"every"} | {"bias_walk"}
    draws = 2

    def draw(self, motion: Motion) -> Array:
        """Nothing leads up to frame 0."""
        return np.asarray(super().draw(motion) * (motion.time_ns > 0)[:, None])

    def read(self, motion: Motion, normal: Array) -> Channel:
        walk = self.sensor.bias_walk if self.truth.bias_walk is None else self.truth.bias_walk
        steps = walk * math.sqrt(self.period) * normal[0]
        bias = np.cumsum(np.vstack([self.bias, steps]), axis=0)[1:]
        self.bias, self.columns = bias[-1], spread_axes("bias", self.mount.apply(bias))
        rate = self.mount.apply(motion.rate, inverse=True)
        white = np.sqrt(self.noise**2 / self.period + walk**2 * self.period / 12) * normal[1]
        return Channel(motion.time_ns, rate + rate @ self.scale.T + bias - steps / 2 + white)[motion.time_ns > 0]
