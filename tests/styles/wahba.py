"""Davenport's method, on a dict of the latest readings."""
# ruff: noqa

import numpy as np
from scipy.spatial.transform import Rotation


class Davenport:
    def start(self, q):
        self.q = q
        self.obs = {}

    def predict(self, rate, dt):
        self.q = (Rotation.from_quat(self.q) * Rotation.from_rotvec(rate * dt)).as_quat()

    def update_vector(self, measured, reference, covariance, sensor):
        self.obs[sensor] = (measured / np.linalg.norm(measured), reference / np.linalg.norm(reference))
        if len(self.obs) < 2:
            return
        B = sum(np.outer(b, r) for b, r in self.obs.values())
        z = sum(np.cross(b, r) for b, r in self.obs.values())
        K = np.empty((4, 4))
        K[:3, :3] = B + B.T - np.trace(B) * np.eye(3)
        K[3, :3] = K[:3, 3] = z
        K[3, 3] = B.trace()
        w, v = np.linalg.eigh(K)
        q = np.real(v[:, w.argmax()])
        self.q = q if q[3] > 0 else -q
