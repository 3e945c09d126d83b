"""A star tracker."""

import numpy as np

from flightsw.jit import kernel
from flightsw.kernels.quaternion import compose, turn
from flightsw.kernels.vector import Values
from flightsw.records import Array, Record
from ground.truth.twins.twin import Scene, Twin


class AttitudeTwin(Twin):
    def prepare(self, scene: Scene, normal: Array) -> Array:
        return np.asarray(self.bias + self.noise * normal[0])

    @staticmethod
    @kernel
    def sense(device: Record, rows: Array, given: Array, q: Values, rate: Values, reading: Array) -> bool:
        reading[0], reading[1], reading[2], reading[3] = turn(compose(q, device.mount), given)
        return True
