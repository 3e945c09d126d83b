import math
from typing import Any

import numpy as np

from flightsw.records import Array
from ground.data.readings import Channel
from ground.scenario.worlds.orbit import Head
from ground.truth.twins.twin import Motion, Twin


class VectorTwin(Twin):
    keys = Twin.keys | {"correlated_noise", "correlation_time", "heads"}
    draws = 2

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._wander = self.random.standard_normal((1, 3))

    def _correlated(self, white: Array) -> Array:
        """A Gauss-Markov process of unit variance."""
        from scipy.signal import lfilter

        kept = math.exp(-self.period / self.truth.correlation_time)
        self._wander = lfilter([math.sqrt(1 - kept**2)], [1, -kept], white, axis=0, zi=kept * self._wander[-1:])[0]
        return self._wander

    def read(self, motion: Motion, normal: Array) -> Channel:
        inertial = unit(motion.references) if self.sensor.direction else motion.references
        if self.truth.correlated_noise:
            inertial = inertial + self.truth.correlated_noise * self._correlated(normal[0])
        exact = self.mount.apply(motion.attitude.apply(inertial, inverse=True), inverse=True)
        readings = exact + exact @ self.scale.T + self.bias + self.noise * normal[-1]
        channel = Channel(motion.time_ns, unit(readings) if self.sensor.direction else readings, motion.references)
        views = [_in_view(head, exact) for head in self.truth.heads]
        return channel[np.any(views, axis=0)] if views else channel


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _in_view(head: Head, vectors: Array) -> Array:
    boresight = unit(np.array(head.boresight))
    if head.side is None:
        across = np.linalg.norm(np.cross(vectors, boresight), axis=1)
    else:
        first = unit(np.cross(boresight, head.side))
        across = np.maximum(np.abs(vectors @ first), np.abs(vectors @ np.cross(first, boresight)))
    return np.asarray(np.arctan2(across, vectors @ boresight) <= head.half_angle)
