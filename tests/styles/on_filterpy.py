"""An MEKF that leaves the Kalman filter itself to filterpy."""
# ruff: noqa

import numpy as np, math
from filterpy.kalman import KalmanFilter

CFG = dict(noise={"arw": 5e-5, "rrw": 1e-6}, substeps=2)


def sk(v):
    return np.array(((0, -v[2], v[1]), (v[2], 0, -v[0]), (-v[1], v[0], 0)), dtype="float64")


def rk4(f, y, h, *args):
    k1 = f(y, *args)
    k2 = f(y + h / 2 * k1, *args)
    k3 = f(y + h / 2 * k2, *args)
    k4 = f(y + h * k3, *args)
    return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def qdot(q, w):
    return 0.5 * np.append(q[3] * w + np.cross(q[:3], w), -w @ q[:3])


def body(q, r):
    return r + 2 * np.cross(np.cross(r, q[:3]) + q[3] * r, q[:3])


class WithFilterpy:
    def start(self, q, covariance):
        self.kf = KalmanFilter(dim_x=6, dim_z=3)
        self.kf.P *= 9e-6
        self.kf.P[:3, :3] = covariance
        self.q, self.bias = q, np.zeros(3)

    @property
    def P(self):
        return self.kf.P

    def predict(self, rate, dt):
        w = rate - self.bias
        for _ in range(CFG["substeps"]):
            self.q = rk4(qdot, self.q, dt / CFG["substeps"], w)
        F = np.eye(6)
        F[:3] -= np.c_[sk(w), np.eye(3)] * dt
        self.kf.predict(F=F, Q=np.diag(np.repeat([v**2 for v in CFG["noise"].values()], 3)) * dt)

    def update_vector(self, measured, reference, covariance):
        b = body(self.q, reference)
        self.kf.update((measured - b)[:, None], R=covariance, H=np.c_[sk(b), np.zeros((3, 3))])
        self.q = self.q + qdot(self.q, self.kf.x[:3, 0])
        self.q /= math.sqrt(self.q @ self.q)
        self.bias += self.kf.x[3:, 0]
        self.kf.x[:] = 0
        return self.kf.y, self.kf.S
