"""Crassidis and Markley's USQUE, as a port from MATLAB: column vectors, and sqrtm."""
# ruff: noqa

import numpy as np
from scipy import linalg
from typing import Optional, Tuple
import numpy.typing as npt


def crossm(a):
    a = np.asarray(a).flatten()
    return np.array([[0.0, -a[2], a[1]], [a[2], 0.0, -a[0]], [-a[1], a[0], 0.0]])


def Xi(q):
    return np.vstack([q[3, 0] * np.identity(3) + crossm(q[0:3]), -q[0:3].T])


def Psi(q):
    return np.vstack([q[3].item() * np.identity(3) - crossm(q[0:3]), -q[0:3].T])


def qmult(a, b):
    return np.hstack((Psi(a), a)).dot(b)


def qinv(q):
    out = np.copy(q)
    out[:3] *= -1
    return out


class USQUE(object):
    a = 1
    lam: float = 1.0
    sig_v: float = 5e-5
    sig_u: float = 1e-6

    def __init__(self, n: int = 6, verbose: bool = False) -> None:
        self.n = n
        self.f = 2 * (self.a + 1)
        self.verbose = verbose
        self.W = np.full(2 * n + 1, 1 / (2 * (n + self.lam)))
        self.W[0] = self.lam / (n + self.lam)
        self._chi: Optional[npt.NDArray] = None

    def start(self, q, covariance):
        self._q = q.reshape((4, 1))
        self.x = np.zeros((self.n, 1))
        self.P = linalg.block_diag(covariance, 9e-6 * np.eye(3))

    @property
    def q(self):
        return self._q.ravel()

    @property
    def bias(self):
        return self.x[3:, 0]

    def _dq(self, p):
        n2 = (p.T @ p).item()
        q4 = (-self.a * n2 + self.f * np.sqrt(self.f**2 + (1 - self.a**2) * n2)) / (self.f**2 + n2)
        return np.vstack(((self.a + q4) / self.f * p, [[q4]]))

    def _sigmas(self, Q=0):
        s = linalg.sqrtm((self.n + self.lam) * (self.P + Q)).real
        return np.concatenate((self.x, self.x + s, self.x - s), axis=1)

    def predict(self, rate, dt):
        assert dt > 0, "dt must be positive, got %f" % dt
        Q = dt / 2 * np.diag(np.r_[[self.sig_v**2 - self.sig_u**2 * dt**2 / 6] * 3, [self.sig_u**2] * 3])
        chi = self._sigmas(Q)
        qs = []
        for i in range(chi.shape[1]):
            w = rate[:, np.newaxis] - chi[3:, [i]]
            n = linalg.norm(w)
            psi = np.sin(0.5 * n * dt) * w / n if n else np.zeros_like(w)
            Om = np.block([[np.cos(0.5 * n * dt) * np.eye(3) - crossm(psi), psi], [-psi.T, np.cos(0.5 * n * dt)]])
            qs.append(Om @ qmult(self._dq(chi[:3, i : i + 1]), self._q))
        for i, qi in enumerate(qs):
            d = qmult(qi, qinv(qs[0]))
            chi[:3, i] = (self.f * d[:3] / (self.a + d[3])).squeeze()
        self.x = np.sum(self.W * chi, axis=1, keepdims=True)
        self.P = sum(w * np.outer(c - self.x.T, c - self.x.T) for w, c in zip(self.W, chi.T)) + Q
        self._q = qs[0]
        self._reset()
        if self.verbose:
            print(f"P = {self.P}")

    def _reset(self):
        self._q = qmult(self._dq(self.x[:3]), self._q)
        self._q /= linalg.norm(self._q)
        self.x[:3] = 0

    def update_vector(self, measured, reference, covariance) -> Tuple[np.ndarray, np.ndarray]:
        chi = self._sigmas()
        Y = np.empty((3, 13))
        for i in range(13):
            q = qmult(self._dq(chi[:3, i, None]), self._q)
            Y[:, i] = Xi(q).T @ Psi(q) @ reference
        y = np.average(Y, axis=1, weights=self.W)
        dY = Y - y[:, None]
        Pyy = np.einsum("k,ik,jk->ij", self.W, dY, dY) + covariance
        Pxy = (chi - self.x) @ np.diag(self.W) @ dY.T
        K = linalg.solve(Pyy.T, Pxy.T, assume_a="sym").T
        self.x = self.x + K @ (measured - y).reshape(-1, 1)
        self.P -= K @ Pyy @ K.T
        self._reset()
        return measured - y, Pyy
