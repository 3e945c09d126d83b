"""Shuster's filter QUEST. It solves for the turn since the last estimate, which is never near a half turn."""

from numpy import array, exp, eye, hstack, outer, trace
from numpy.linalg import det, norm
from so3 import exp as turn
from so3 import from_quaternion, to_quaternion


def quest(B, iterations):
    S, sigma = B + B.T, trace(B)
    z = array([B[1][2] - B[2][1], B[2][0] - B[0][2], B[0][1] - B[1][0]])
    kappa, delta = (trace(S) ** 2 - trace(S @ S)) / 2, det(S)
    a, b, c, d = sigma**2 - kappa, sigma**2 + z @ z, delta + z @ S @ z, z @ S @ S @ z
    root = 1.0
    for _ in range(iterations):
        step = (root**4 - (a + b) * root**2 - c * root + a * b + c * sigma - d) / (4 * root**3 - 2 * (a + b) * root - c)
        root -= step
        if abs(step) < 1e-15:
            break
    alpha = root**2 - sigma**2 + kappa
    q = hstack([(alpha * eye(3) + (root - sigma) * S + S @ S) @ z, (root + sigma) * alpha - delta])
    return q / norm(q)


class Quest:
    memory: float = 10.0  # s
    iterations: int = 8

    def start(self, q, covariance):
        self.R, self.weight = from_quaternion(q), 3 / trace(covariance)
        self.B = self.R.T * self.weight / 3

    @property
    def q(self):
        return to_quaternion(self.R)

    def predict(self, rate, dt):
        step, fading = turn(rate * dt), exp(-dt / self.memory)
        self.R, self.B = self.R @ step, fading * step.T @ self.B
        self.weight *= fading

    def update_vector(self, measured, reference, covariance):
        self.B += 3 * outer(measured, reference) / trace(covariance)
        self.weight += 3 * norm(measured) * norm(reference) / trace(covariance)
        self.R = from_quaternion(self.q)
        self.R = self.R @ from_quaternion(quest(self.B @ self.R / self.weight, self.iterations))
