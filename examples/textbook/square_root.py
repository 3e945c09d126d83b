"""A square-root filter: a QR time update, and Potter's update for each axis of a whitened reading."""

import numpy as np
import numpy.linalg as la
import so3


class SquareRoot:
    gyro_noise: float = 5e-5
    bias_walk: float = 1e-6
    bias_sigma: float = 3e-3

    def start(self, covariance, q):
        self.q, self.bias = q.copy(), np.zeros(3)
        self.S = np.zeros((6, 6))
        self.S[:3, :3], self.S[3:, 3:] = la.cholesky(covariance), self.bias_sigma * np.eye(3)

    @property
    def P(self):
        return self.S @ self.S.T

    def _turn(self, angles):
        self.q = so3.to_quaternion(so3.from_quaternion(self.q) @ so3.exp(angles))

    def predict(self, dt, rate):
        angles = (rate - self.bias) * dt
        self._turn(angles)
        Phi = np.block([[so3.exp(-angles), -dt * so3.exp(-angles / 2)], [np.zeros((3, 3)), np.eye(3)]])
        noise = np.sqrt(dt) * np.kron(np.diag([self.gyro_noise, self.bias_walk]), np.eye(3))
        self.S = la.qr(np.vstack([(Phi @ self.S).T, noise]), mode="r").T

    def update_vector(self, measured, reference, covariance):
        expected = np.einsum("ji,j", so3.from_quaternion(self.q), reference)
        H, L = np.pad(so3.hat(expected), ((0, 0), (0, 3))), la.cholesky(covariance)
        spread, error = H @ self.S, np.zeros(6)
        for h, y in zip(la.solve(L, H), la.solve(L, measured - expected), strict=True):
            f = self.S.T @ h
            a = 1 / (f @ f + 1)
            gain = a * self.S @ f
            error += gain * (y - h @ error)
            self.S -= np.outer(gain, f) / (1 + a**0.5)
        self._turn(error[:3])
        self.bias += error[3:]
        return measured - expected, spread @ spread.T + covariance
