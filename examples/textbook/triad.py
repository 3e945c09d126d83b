"""Black's TRIAD whenever two sensors have read at one time, blended with the gyro."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from so3 import to_quaternion


@dataclass
class Quaternion:
    v: np.ndarray
    s: float

    @classmethod
    def of(cls, numbers) -> Quaternion:
        numbers = numbers / np.linalg.norm(numbers)
        return cls(numbers[:3], numbers[3])

    def __mul__(self, other: Quaternion) -> Quaternion:
        vector = self.s * other.v + other.s * self.v + np.cross(self.v, other.v)
        return Quaternion(vector, self.s * other.s - self.v.dot(other.v))

    def __invert__(self) -> Quaternion:
        return Quaternion(-self.v, self.s)


def frame(first, second):
    x, y = first / np.linalg.norm(first), np.cross(first, second)
    y /= np.linalg.norm(y)
    return np.column_stack((x, y, np.cross(x, y)))


class Triad:
    blend: float = 0.2
    bias_gain: float = 0.01  # 1/s
    least_angle: float = 0.3  # rad
    telemetry = ("fixes",)

    def start(self, q):
        self.attitude, self.bias = Quaternion.of(q), np.zeros(3)
        self.other, self.fixes = None, 0

    @property
    def q(self):
        return np.append(self.attitude.v, self.attitude.s)

    def predict(self, rate, dt):
        self.attitude *= Quaternion.of(np.append((rate - self.bias) * dt / 2, 1))
        self.other = None

    def update_vector(self, measured, reference):
        if self.other is None:
            self.other = (measured, reference)
            return
        body, inertial = self.other
        cosine = np.dot(reference, inertial) / np.linalg.norm(reference) / np.linalg.norm(inertial)
        if not self.least_angle < np.arccos(np.clip(cosine, -1, 1)) < np.pi - self.least_angle:
            return
        error = ~self.attitude * Quaternion.of(to_quaternion(frame(reference, inertial) @ frame(measured, body).T))
        half = error.v if error.s > 0 else -error.v
        self.attitude *= Quaternion.of(np.append(self.blend * half, 1))
        self.bias -= 2 * self.bias_gain * half
        self.fixes += 1
