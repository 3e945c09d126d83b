"""Photodiodes in the light of the Sun, and of the Earth as a matt sphere, summed over the cap that is in view."""

import math
from typing import Any

import numpy as np

from flightsw.jit import kernel
from flightsw.kernels.quaternion import rotate
from flightsw.kernels.vector import Values, cross, dot, norm, unit, vector
from flightsw.records import Array, Record
from ground.environment.paths import EARTH_RADIUS
from ground.truth.twins.twin import ROW_WIDTH, Scene, Twin, Wander, digitised

# Patches of equal solid angle. Each ring is turned by half a patch from the one inside it.
_RINGS, _SECTORS = 6, 10
_AZIMUTHS = tuple(math.pi * k / _SECTORS for k in range(2 * _SECTORS))
_COSINES, _SINES = tuple(map(math.cos, _AZIMUTHS)), tuple(map(math.sin, _AZIMUTHS))
# In a row of `given`, after the Sun's direction.
_POSITION, _ALBEDO, _NOISE = 3, 6, 7


class PhotodiodeTwin(Twin):
    keys = Twin.keys - {"bias"} | {"scale_sigma", "quantum", "range", "albedo", "albedo_sigma"}

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        count = len(self.sensor.normals)
        if self.noise.ndim:
            raise ValueError("noise must be one number")
        self.draws = count // 3 + 1
        self._wander = Wander(self.random.standard_normal(1), math.exp(-self.period / self.sensor.albedo_time))
        self.rows = np.zeros((count, ROW_WIDTH))
        self.rows[:, :3] = self.mount.apply(self.sensor.unit_normals)
        self.rows[:, 3] = 1 + self.truth.scale_sigma * self.random.standard_normal(count)

    def prepare(self, scene: Scene, normal: Array) -> Array:
        draws, truth = np.hstack(list(normal)), self.truth
        mean = self.sensor.albedo if truth.albedo is None else truth.albedo
        sigma = self.sensor.albedo_sigma if truth.albedo_sigma is None else truth.albedo_sigma
        albedo = np.clip(mean + sigma * self._wander.follow(draws[:, -1:]), 0, 1)
        self.columns = {f"{self.name}_albedo": albedo[:, 0]}
        return np.hstack([scene.references, scene.positions, albedo, self.noise * draws[:, : len(self.rows)]])

    @staticmethod
    @kernel
    def sense(device: Record, rows: Array, given: Array, q: Values, rate: Values, reading: Array) -> bool:
        sun, position = unit(given), vector(given[_POSITION:])
        sunlit = dot(position, sun) >= 0.0 or norm(cross(position, sun)) >= EARTH_RADIUS
        for i in range(device.rows):
            normal = rotate(q, rows[i])
            light = max(dot(normal, sun), 0.0) + given[_ALBEDO] * earthshine(normal, position, sun) if sunlit else 0.0
            reading[i] = digitised(device, rows[i, 3] * light + given[_NOISE + i])
        return True


@kernel
def earthshine(normal: Values, position: Values, sun: Values) -> float:
    """What a cell reads from an Earth of albedo 1, as a share of full Sun. All three vectors are in the same axes."""
    up, reach = unit(position), EARTH_RADIUS / norm(position)
    side = cross(up, sun)
    side = unit(side if dot(side, side) > 1e-12 else cross(up, (1.0, math.e, math.pi)))
    sunward = cross(side, up)
    normal_up, normal_sunward, normal_side = dot(normal, up), dot(normal, sunward), dot(normal, side)
    sun_up, sun_along = dot(sun, up), dot(sun, sunward)
    cap, total = 1.0 - math.sqrt(1.0 - reach * reach), 0.0
    for ring in range(_RINGS):
        down = 1.0 - cap * (ring + 0.5) / _RINGS
        out = math.sqrt(1.0 - down * down)
        # Where the ray meets the ground, in units of the orbit's radius.
        distance = down - math.sqrt(reach * reach - out * out)
        ground_up, ground_out = (1.0 - distance * down) / reach, distance * out / reach
        for sector in range(_SECTORS):
            cosine, sine = _COSINES[2 * sector + ring % 2], _SINES[2 * sector + ring % 2]
            facing = out * (cosine * normal_sunward + sine * normal_side) - down * normal_up
            total += max(facing, 0.0) * max(ground_up * sun_up + ground_out * cosine * sun_along, 0.0)
    return total * 2.0 * cap / (_RINGS * _SECTORS)
