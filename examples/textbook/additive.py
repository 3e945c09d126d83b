"""The additive extended Kalman filter, whose seven states are the quaternion and the gyro's bias."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag, expm
from so3 import from_quaternion, hat


def xi(q):
    return np.vstack((q[3] * np.eye(3) + hat(q[:3]), -q[:3]))


@dataclass
class Additive:
    gyro_noise: float = 5e-5
    bias_walk: float = 1e-6
    bias_sigma: float = 3e-3
    x: np.ndarray = field(init=False)

    def __post_init__(self):
        self.Q = np.diag([self.gyro_noise**2] * 3 + [self.bias_walk**2] * 3)

    def start(self, q, covariance):
        self.x = np.concatenate([q, np.zeros(3)])
        self.q, self.bias = self.x[:4], self.x[4:]
        self.C = self.lift() @ block_diag(covariance, self.bias_sigma**2 * np.eye(3)) @ self.lift().T

    def lift(self):
        """From small turns and bias errors to the seven states."""
        return block_diag(xi(self.q) / 2, np.eye(3))

    @property
    def P(self):
        drop = block_diag(2 * xi(self.q).T, np.eye(3))
        return drop @ self.C @ drop.T

    def predict(self, rate, dt):
        w = (rate - self.bias).reshape(3, 1)
        A = np.zeros((7, 7))
        A[:4, :4] = np.block([[-hat(w.ravel()), w], [-w.T, 0]]) / 2
        A[:4, 4:] = -xi(self.q) / 2
        Phi = expm(A * dt)
        self.q[:] = Phi[:4, :4] @ self.q
        self.C = Phi @ self.C @ Phi.T + self.lift() @ self.Q @ self.lift().T * dt

    def update_vector(self, measured, reference, covariance):
        expected = reference @ from_quaternion(self.q)
        H = np.zeros((3, 7))
        H[:, :4] = 2 * hat(expected) @ xi(self.q).T
        S = H.dot(self.C).dot(H.T) + covariance
        try:
            K = self.C @ H.T @ np.linalg.inv(S)
        except np.linalg.LinAlgError:
            return measured - expected, S, False
        self.x += K @ (measured - expected)
        self.q /= np.sqrt(np.sum(self.q**2))
        self.C -= K @ S @ K.T
        self.C = (self.C + self.C.T) / 2
        return measured - expected, S
