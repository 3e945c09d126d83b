"""An iterated error-state filter on SciPy: Rotation, Van Loan's method, a chi-square gate."""
# ruff: noqa

import numpy as np
import scipy as sp
import scipy.linalg
from scipy.spatial.transform import Rotation as R
from scipy.stats import chi2
from dataclasses import dataclass, field
from enum import IntEnum, auto


class Status(IntEnum):
    INIT = auto()
    OK = auto()
    COAST = auto()


@dataclass
class Nominal:
    rot: R = field(default_factory=R.identity)
    b: np.ndarray = field(default_factory=lambda: np.zeros(3))


ATT, BIAS = slice(0, 3), np.s_[3:6]


def skew(v):
    m = np.zeros((3, 3))
    m[[2, 0, 1], [1, 2, 0]] = v
    return m - m.T


class IteratedEskf:
    p_gate: float = 0.99999
    max_iter: int = 3
    telemetry = ["status", "euler"]

    def start(self, q, covariance):
        self.x = Nominal(R.from_quat(q))
        self.P = sp.linalg.block_diag(covariance, np.eye(3) * np.deg2rad(0.2) ** 2)
        self.status = Status.INIT

    q = property(lambda s: s.x.rot.as_quat())
    bias = property(lambda s: s.x.b)

    @property
    def euler(self):
        return self.x.rot.as_euler("ZYX", degrees=True)

    def predict(self, rate, dt):
        w = rate - self.x.b
        self.x.rot *= R.from_rotvec(w * dt)
        A = np.zeros((6, 6))
        A[ATT, ATT] = -skew(w)
        A[ATT, BIAS] = -np.eye(3)
        Qc = np.diag(3 * [2.5e-9] + 3 * [1e-12])
        V = sp.linalg.expm(np.block([[-A, Qc], [np.zeros_like(A), A.T]]) * dt)
        F = V[6:, 6:].T
        self.P = F @ self.P @ F.T + F @ V[:6, 6:]
        self.status = Status.COAST

    def update_vector(self, measured, reference, covariance):
        dx = np.zeros(6)
        for it in range(self.max_iter):
            h = (self.x.rot * R.from_rotvec(dx[ATT])).apply(reference, inverse=True)
            H = np.pad(skew(h), [(0, 0), (0, 3)])
            S = H @ self.P @ H.T + covariance
            c = sp.linalg.cho_factor(S, check_finite=False)
            if it == 0:
                y0, S0 = measured - h, S
                if y0 @ sp.linalg.cho_solve(c, y0) > chi2.ppf(self.p_gate, df=len(y0)):
                    return y0, S0, False
            K = sp.linalg.cho_solve(c, H @ self.P).T
            new = K @ (measured - h + H @ dx)
            done = np.allclose(new, dx, atol=1e-9)
            dx = new
            if done:
                break
        self.x = Nominal(self.x.rot * R.from_rotvec(dx[ATT]), self.x.b + dx[BIAS])
        self.P = (np.eye(6) - K @ H) @ self.P
        self.P = 0.5 * (self.P + self.P.T)
        self.status = Status.OK
        return y0, S0, True
