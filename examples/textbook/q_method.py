"""Davenport's q-method, on an attitude profile that the gyro carries along and that fades."""

import numpy as np
import so3


class QMethod:
    memory: float = 10.0  # s

    def start(self, q, covariance):
        self.q = q
        self.B = so3.from_quaternion(q).T / np.trace(covariance)

    def predict(self, rate, dt):
        self.B = np.exp(-dt / self.memory) * so3.exp(rate * dt).T @ self.B
        self.solve()

    def update_vector(self, measured, reference, covariance):
        self.B += 3 * np.outer(measured, reference) / np.trace(covariance)
        self.solve()

    def solve(self):
        B, sigma = self.B, np.trace(self.B)
        z = np.array([[B[1, 2] - B[2, 1]], [B[2, 0] - B[0, 2]], [B[0, 1] - B[1, 0]]])
        K = np.block([[B + B.T - sigma * np.eye(3), z], [z.T, sigma]])
        values, vectors = np.linalg.eigh(K)
        q = vectors[:, np.argmax(values)]
        self.q = q * np.sign(q @ self.q)
