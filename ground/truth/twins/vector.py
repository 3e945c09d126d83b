"""A magnetometer, or a sensor of a direction, with the fields of view of its heads."""

import math
from typing import Any

import numpy as np

from flightsw.devices.vector import MATRIX_TERMS
from flightsw.jit import kernel
from flightsw.kernels import vector as v
from flightsw.kernels.quaternion import rotate_back
from flightsw.records import Array, Record
from ground.data.tables import spread_axes
from ground.scenario.worlds.sensors import Head
from ground.truth.twins.twin import ROW_WIDTH, Scene, Twin, Wander, distorted


class VectorTwin(Twin):
    keys = Twin.keys | {"bias_sigma", "scale", "matrix", "matrix_sigma", "quantum", "range"}
    keys |= {"correlated_noise", "correlation_time", "heads"}
    draws = 2

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._wander = Wander(self.random.standard_normal(3), math.exp(-self.period / self.truth.correlation_time))
        self.rows = np.reshape([_head_row(head) for head in self.truth.heads], (-1, ROW_WIDTH))

    def prepare(self, scene: Scene, normal: Array) -> Array:
        inertial, count = unit(scene.references) if self.sensor.direction else scene.references, len(scene.time_ns)
        if self.truth.correlated_noise:
            inertial = inertial + self.truth.correlated_noise * self._wander.follow(normal[0])
        self.columns = (
            spread_axes(f"{self.name}_bias", np.tile(self.bias, (count, 1))) if self.sensor.bias_sigma else {}
        )
        if np.any(self.sensor.matrix_sigma):
            terms = (self.scale + self.scale.T) / 2
            self.columns |= {f"{self.name}_{term}": np.full(count, terms[at]) for term, at in MATRIX_TERMS.items()}
        # Axis by axis, since NumPy is slow along rows of three.
        errors = (
            bias + noise * white
            for (bias, noise), white in zip(np.broadcast(self.bias, self.noise), normal[-1].T, strict=True)
        )
        return np.column_stack([*errors, *inertial.T])

    @staticmethod
    @kernel
    def sense(device: Record, rows: Array, given: Array, q: v.Values, rate: v.Values, reading: Array) -> bool:
        exact = rotate_back(device.mount, rotate_back(q, given[3:]))
        value = distorted(device, exact, given)
        reading[0], reading[1], reading[2] = v.unit(value) if device.direction else value
        seen = bool(device.rows == 0)
        for head in range(device.rows):
            seen |= _in_view(rows[head], exact)
        return seen


def unit(vectors: Array) -> Array:
    x, y, z = rows = np.array(vectors.T, order="C")
    return np.asarray(rows / np.sqrt(x * x + y * y + z * z)).T


def _head_row(head: Head) -> list[float]:
    """The boresight, an axis across a square field, the half angle's cotangent, and whether it is square."""
    across = np.zeros(3) if head.side is None else unit(np.cross(head.boresight, head.side))
    return [*unit(np.array(head.boresight)), *across, 1 / math.tan(head.half_angle or 1e-300), head.side is not None]


@kernel
def _in_view(head: Array, seen: v.Vector) -> bool:
    across = v.norm(v.cross(seen, head))
    if head[7]:
        across = max(abs(v.dot(seen, head[3:])), abs(v.dot(seen, v.cross(head[3:], head))))
    return bool(v.dot(seen, head) >= across * head[6])
