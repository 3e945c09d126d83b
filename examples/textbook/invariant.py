"""The right-invariant extended Kalman filter of Barrau and Bonnabel. Its errors are in inertial axes, bias first."""

from abc import ABC, abstractmethod

import numpy as np
import so3

I3, O3 = np.eye(3), np.zeros((3, 3))


class Kalman(ABC):
    def __init__(self, gate=49.0):
        self.gate, self.counts = gate, {"used": 0, "refused": 0}

    @abstractmethod
    def retract(self, error): ...

    def fuse(self, z, H, N):
        S = H @ self.sigma @ H.T + N
        used = bool(z @ np.linalg.solve(S, z) <= self.gate)
        self.counts["used" if used else "refused"] += 1
        if used:
            L = self.sigma @ np.linalg.solve(S, H).T
            self.retract(L @ z)
            self.sigma = self.sigma - L @ S @ L.T
        return S, used


class Invariant(Kalman):
    noise: tuple[float, float] = (1e-6, 5e-5)  # the bias's walk, and the angle's
    bias_sigma: float = 3e-3
    errors = ("bias", "attitude")

    def __init__(self):
        super().__init__(gate=64.0)

    def start(self, q, covariance):
        self.R, self.bias = so3.from_quaternion(q), np.zeros(3)
        self.sigma = np.block([[self.bias_sigma**2 * I3, O3], [O3, self.R @ covariance @ self.R.T]])

    q = property(lambda self: so3.to_quaternion(self.R))

    @property
    def P(self):
        into_body = np.block([[I3, O3], [O3, self.R.T]])
        return into_body @ self.sigma @ into_body.T

    def retract(self, error):
        change, angles = np.split(error, 2)
        self.R, self.bias = so3.exp(angles) @ self.R, self.bias + change
        self.R = self.R @ (3 * I3 - self.R.T @ self.R) / 2

    def predict(self, rate, dt):
        before, self.R = self.R, self.R @ so3.exp((rate - self.bias) * dt)
        F = np.block([[I3, O3], [-dt * (before + self.R) / 2, I3]])
        self.sigma = F @ self.sigma @ F.T + dt * np.kron(np.diag(np.square(self.noise)), I3)

    def update_vector(self, measured, reference, covariance):
        R, z = self.R, self.R @ measured - reference
        S, used = self.fuse(z, np.hstack([O3, so3.hat(reference)]), R @ covariance @ R.T)
        return R.T @ z, R.T @ S @ R, used
