"""Madgwick's filter, as a package writes it: checks of types, keywords, and a deque."""
# ruff: noqa

from collections import deque
import numpy as np


def q_prod(p, q):
    pq = np.zeros(4)
    pq[0] = p[0] * q[0] - np.dot(p[1:], q[1:])
    pq[1:] = p[0] * q[1:] + q[0] * p[1:] + np.cross(p[1:], q[1:])
    return pq


def _assert_iterables(item, item_name="iterable"):
    if not isinstance(item, (list, tuple, np.ndarray)):
        raise TypeError(f"{item_name} must be given as an array. Got {type(item)}")


class Madgwick:
    gain: float = 0.003

    def __init__(self, **kwargs):
        self.zeta = kwargs.get("zeta", 0.0)
        self.method = kwargs.pop("method", "Closed").lower()

    def start(self, q):
        self.Q = np.roll(q, 1)
        self.grad = np.zeros(4, dtype=np.float64)
        self.recent = deque([0.0] * 5, maxlen=5)

    @property
    def q(self):
        return self.Q[[1, 2, 3, 0]]

    def predict(self, rate, dt):
        _assert_iterables(rate, "Tri-axial gyroscope sample")
        if rate is None or not np.linalg.norm(rate) > 0:
            return
        qDot = 0.5 * q_prod(self.Q, np.array([0, *rate]))
        if (n := np.linalg.norm(self.grad)) > 0:
            qDot -= self.gain * self.grad / n * min(1, np.mean(self.recent) * 100)
        self.Q += qDot * dt
        self.Q /= np.linalg.norm(self.Q)
        self.grad.fill(0)

    def update_vector(self, measured, reference):
        if np.isnan(measured).any():
            return None
        a, d = measured / np.linalg.norm(measured), reference / np.linalg.norm(reference)
        qc = self.Q * np.array([1, -1, -1, -1])
        f = q_prod(q_prod(qc, np.insert(d, 0, 0)), self.Q)[1:] - a
        self.recent.append(float(np.linalg.norm(f)))
        self.grad += -2 * q_prod(q_prod(np.r_[0, d], self.Q), np.r_[0, f])
