"""Mahony's explicit complementary filter, as it is written for a microcontroller: no NumPy at all."""

import math


def normalised(v):
    size = math.sqrt(sum(x * x for x in v))
    return [x / size for x in v]


class Mahony:
    kp: float = 0.1
    ki: float = 0.002

    def start(self, q):
        self.q = [float(x) for x in q]
        self.bias = [0.0, 0.0, 0.0]
        self.error = [0, 0, 0]

    def predict(self, rate, dt):
        for i in range(3):
            self.bias[i] -= self.ki * self.error[i] * dt
        gx, gy, gz = (0.5 * dt * (g - b + self.kp * e) for g, b, e in zip(rate, self.bias, self.error, strict=True))
        x, y, z, w = self.q
        x, y, z, w = (
            x + w * gx + y * gz - z * gy,
            y + w * gy - x * gz + z * gx,
            z + w * gz + x * gy - y * gx,
            w - x * gx - y * gy - z * gz,
        )
        self.q, self.error = normalised([x, y, z, w]), [0, 0, 0]

    def update_vector(self, measured, reference):
        (ax, ay, az), (rx, ry, rz), (x, y, z, w) = normalised(measured), normalised(reference), self.q
        vx = (1 - 2 * (y * y + z * z)) * rx + 2 * (x * y + w * z) * ry + 2 * (x * z - w * y) * rz
        vy = 2 * (x * y - w * z) * rx + (1 - 2 * (x * x + z * z)) * ry + 2 * (y * z + w * x) * rz
        vz = 2 * (x * z + w * y) * rx + 2 * (y * z - w * x) * ry + (1 - 2 * (x * x + y * y)) * rz
        self.error[0] += ay * vz - az * vy
        self.error[1] += az * vx - ax * vz
        self.error[2] += ax * vy - ay * vx
