"""An unscented filter of attitude and gyro bias, with its sigma points spread over small turns."""

import numpy as np
from rotations import from_angles, from_small_angles, into_body, inverse, product, small_angles


class Unscented:
    gyro_noise: float = 5e-5
    bias_walk: float = 1e-6
    bias_sigma: float = 3e-3
    spread: float = 1.0
    gate: float = 7.0

    def start(self, q, covariance):
        self.q, self.bias = q, np.zeros(3)
        self.P = self.bias_sigma**2 * np.eye(6)
        self.P[:3, :3] = covariance

    def sigma_points(self):
        """Each row is an error: three angles, then the bias."""
        root = np.linalg.cholesky((6 + self.spread) * self.P)
        weights = np.r_[self.spread, np.full(12, 0.5)] / (6 + self.spread)
        return np.vstack([np.zeros(6), root.T, -root.T]), weights

    def correct(self, error):
        q = product(self.q, from_small_angles(error[:3]))
        self.q, self.bias = q / np.linalg.norm(q), self.bias + error[3:]

    def predict(self, rate, dt):
        points, weights = self.sigma_points()
        step = from_angles((rate - self.bias) * dt)
        for point in points:
            moved = product(from_small_angles(point[:3]), from_angles((rate - self.bias - point[3:]) * dt))
            point[:3] = small_angles(product(inverse(step), moved))
        mean = weights @ points
        self.q = product(self.q, step)
        self.correct(mean)
        noise = np.repeat([self.gyro_noise, self.bias_walk], 3) ** 2 * dt
        self.P = (weights * (points - mean).T) @ (points - mean) + np.diag(noise)

    def update_vector(self, measured, reference, covariance):
        points, weights = self.sigma_points()
        central = into_body(self.q, reference)
        seen = np.array([into_body(from_small_angles(point[:3]), central) for point in points])
        innovation, scatter = measured - weights @ seen, seen - weights @ seen
        S = (weights * scatter.T) @ scatter + covariance
        used = innovation @ np.linalg.solve(S, innovation) < self.gate**2
        if used:
            K = np.linalg.solve(S, (weights * scatter.T) @ points).T
            self.correct(K @ innovation)
            self.P = self.P - K @ S @ K.T
        return innovation, S, used
