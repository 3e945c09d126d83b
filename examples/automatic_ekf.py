"""An extended Kalman filter that states only its models. `jacobian` differentiates them."""

import numpy as np
from rotations import from_angles, from_small_angles, into_body, inverse, product, small_angles

from flightsw import jacobian


class AutomaticEkf:
    gyro_noise: float = 5e-5
    bias_walk: float = 1e-6
    bias_sigma: float = 3e-3
    gate: float = 7.0

    def start(self, q, covariance):
        self.q, self.bias = q, np.zeros(3)
        self.P = self.bias_sigma**2 * np.eye(6)
        self.P[:3, :3] = covariance

    def shifted(self, error):
        return product(self.q, from_small_angles(error[:3])), self.bias + error[3:]

    def predict(self, rate, dt):
        def move(q, bias):
            return product(q, from_angles((rate - bias) * dt))

        after = move(self.q, self.bias)

        def error_after(error):
            return np.r_[small_angles(product(inverse(after), move(*self.shifted(error)))), error[3:]]

        F = jacobian(error_after, np.zeros(6))
        self.q = after / np.linalg.norm(after)
        self.P = F @ self.P @ F.T + np.diag(np.repeat([self.gyro_noise, self.bias_walk], 3) ** 2 * dt)

    def update_vector(self, measured, reference, covariance):
        return self.fuse(lambda q: measured - into_body(q, reference), covariance)

    def update_attitude(self, measured, covariance):
        return self.fuse(lambda q: small_angles(product(inverse(q), measured)), covariance)

    def fuse(self, residual, R):
        H = -jacobian(lambda error: residual(self.shifted(error)[0]), np.zeros(6))
        innovation, S = residual(self.q), H @ self.P @ H.T + R
        used = innovation @ np.linalg.solve(S, innovation) < self.gate**2
        if used:
            K = np.linalg.solve(S, H @ self.P).T
            A = np.eye(6) - K @ H
            self.q, self.bias = self.shifted(K @ innovation)
            self.P = A @ self.P @ A.T + K @ R @ K.T
        return innovation, S, used
