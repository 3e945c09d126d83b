"""A 15-state MEKF that calibrates the gyro: bias, scale factors, and upper and lower misalignments."""

import numpy as np
from so3 import from_quaternion, hat

UPPER, LOWER = np.triu_indices(3, 1), np.tril_indices(3, -1)


def step_of(angles):
    angle = np.linalg.norm(angles)
    return (
        np.append(angles / 2, 1.0) if angle < 1e-9 else np.append(np.sin(angle / 2) * angles / angle, np.cos(angle / 2))
    )


def compose(a, b):
    return np.append(a[3] * b[:3] + b[3] * a[:3] + np.cross(a[:3], b[:3]), a[3] * b[3] - a[:3] @ b[:3])


class Calibrating:
    gyro_noise: float = 5e-5
    bias_walk: float = 1e-6
    bias_sigma: float = 3e-3
    matrix_sigma: float = 2e-3
    gate: float = 30.0
    errors = ("attitude", "bias", "scale", "upper", "lower")

    def start(self, q, covariance):
        self.q = q
        self.bias, self.scale, self.upper, self.lower = np.zeros((4, 3))
        self.P = np.diag([0.0] * 3 + [self.bias_sigma**2] * 3 + [self.matrix_sigma**2] * 9)
        self.P[:3, :3] = covariance

    def predict(self, rate, dt):
        M = np.diag(self.scale)
        M[UPPER], M[LOWER] = self.upper, self.lower
        x, y, z = w = rate - self.bias
        step = step_of((w - M @ w) * dt)
        self.q = compose(self.q, step)
        U, L = [[y, z, 0], [0, 0, z], [0, 0, 0]], [[0, 0, 0], [x, 0, 0], [0, x, y]]
        F = np.eye(15)
        F[:3, :3] = from_quaternion(step).T
        F[:3, 3:] = -dt * np.hstack([np.eye(3) - M, np.diag(w), U, L])
        self.P = F @ self.P @ F.T + dt * np.diag([self.gyro_noise**2] * 3 + [self.bias_walk**2] * 3 + [0] * 9)

    def update_vector(self, measured, reference, covariance):
        expected = from_quaternion(self.q).T @ reference
        H = np.hstack([hat(expected), np.zeros((3, 12))])
        innovation, S = measured - expected, H @ self.P @ H.T + covariance
        used = innovation @ np.linalg.solve(S, innovation) < self.gate
        if used:
            K = self.P @ H.T @ np.linalg.inv(S)
            angles, *changes = (K @ innovation).reshape(5, 3)
            self.q = compose(self.q, step_of(angles))
            self.q /= np.linalg.norm(self.q)
            for state, change in zip((self.bias, self.scale, self.upper, self.lower), changes, strict=True):
                state += change
            keep = np.eye(15) - K @ H
            self.P = keep @ self.P @ keep.T + K @ covariance @ K.T
        return innovation, S, used
