"""SciPy's rotations, one or a row of them. Quaternions keep the signs that SciPy gives them."""

from typing import Any

import numpy as np

from flightsw.jit.tracer.memory import Unknown
from flightsw.jit.tracer.refusal import Refusal

_NO_DISTANCE = Unknown("the distance that align_vectors gives cannot be compiled", "Work it out from the rotation.")
# SciPy's own limit for gimbal lock, in radians.
_LOCKED = 1e-7


def _rows(values: Any, *shape: int) -> Any:
    if np.shape(values)[-len(shape) :] != shape or np.ndim(values) > len(shape) + 1:
        raise Refusal("a Rotation is given an array of the wrong shape", "Give it one rotation, or one to a row.")
    return np.array(values, float)


def _length(vectors: Any) -> Any:
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


def _joined(vector: Any, scalar: Any) -> "Rotation":
    return Rotation(np.concatenate([vector, scalar], -1))


def _positive(q: Any) -> Any:
    """With the first of w, x, y, z that is not zero positive."""
    first = q[..., 2:3]
    for at in (1, 0, 3):
        first = np.where(q[..., at : at + 1] != 0, q[..., at : at + 1], first)
    return np.where(first < 0, -q, q)


def _shepperd(m: Any) -> Any:
    """On the nearest orthogonal matrix."""
    if m[0] @ np.cross(m[1], m[2]) <= 0:
        raise ValueError("Non-positive determinant in rotation matrix")
    if not np.allclose(m @ m.T, np.eye(3), atol=1e-12):
        left, _, right = np.linalg.svd(m)
        m = left @ right
    trace, axis = np.trace(m), (m - m.T)[[2, 0, 1], [1, 2, 0]]
    table = np.block([[m + m.T + (1 - trace) * np.eye(3), axis[:, None]], [axis, 1 + trace]])
    return table[np.argmax(np.append(np.diag(m), trace))]


def _euler(q: Any, seq: str) -> Any:
    """The direct method of Bernardes and Viollet. In gimbal lock the third angle is zero."""
    i, j, k = ["xyz".index(axis) for axis in (seq.lower()[::-1] if seq.isupper() else seq)]
    proper, k = i == k, 3 - i - j
    sign = (i - j) * (j - k) * (k - i) // 2
    a, b, c, d = q[3], q[i], q[j], sign * q[k]
    a, b, c, d = (a, b, c, d) if proper else (a - c, b + d, c + a, d - b)
    middle, total, gap = 2 * np.arctan2(np.hypot(c, d), np.hypot(a, b)), np.arctan2(b, a), np.arctan2(d, c)
    if middle <= _LOCKED:
        gap = total if seq.isupper() else -total
    elif middle >= np.pi - _LOCKED:
        total = gap if seq.isupper() else -gap
    angles = np.array([total - gap, middle if proper else middle - np.pi / 2, (total + gap) * (1 if proper else sign)])
    angles = np.where(abs(angles) > np.pi, angles - 2 * np.pi * np.sign(angles), angles)
    return angles[::-1] if seq.isupper() else angles


class Rotation:
    def __init__(self, quat: Any, *, scalar_first: bool = False) -> None:
        q = np.roll(_rows(quat, 4), -1 if scalar_first else 0, -1)
        if not np.all(_length(q) > 0):
            raise ValueError("Found zero norm quaternions in `quat`.")
        self._q = q / _length(q)

    @staticmethod
    def from_quat(quat: Any, *, scalar_first: bool = False) -> "Rotation":
        return Rotation(quat, scalar_first=scalar_first)

    @staticmethod
    def identity() -> "Rotation":
        return Rotation([0.0, 0.0, 0.0, 1.0])

    @staticmethod
    def from_rotvec(rotvec: Any, degrees: bool = False) -> "Rotation":
        angles = _rows(rotvec, 3) * (np.pi / 180 if degrees else 1.0)
        half = _length(angles) / 2
        return _joined(np.sinc(half / np.pi) * angles / 2, np.cos(half))

    @staticmethod
    def from_mrp(mrp: Any) -> "Rotation":
        p = _rows(mrp, 3)
        return _joined(2 * p, 1 - np.sum(p * p, -1, keepdims=True))

    @staticmethod
    def from_euler(seq: str, angles: Any, degrees: bool = False) -> "Rotation":
        halves = _rows(angles if np.ndim(angles) else [angles], len(seq)) * (np.pi / 360 if degrees else 0.5)
        whole = Rotation.identity()
        for at, axis in enumerate(seq.lower()):
            half = halves[..., at : at + 1]
            turn = _joined(np.eye(3)["xyz".index(axis)] * np.sin(half), np.cos(half))
            whole = whole * turn if seq.isupper() else turn * whole
        return whole

    @staticmethod
    def from_matrix(matrix: Any) -> "Rotation":
        m = _rows(matrix, 3, 3)
        return Rotation(_shepperd(m) if m.ndim == 2 else [_shepperd(one) for one in m])

    @staticmethod
    def align_vectors(a: Any, b: Any, weights: Any = None) -> Any:
        if np.ndim(a) != 2 or len(a) < 2:
            raise Refusal("align_vectors is compiled for two pairs of vectors or more", "Use np.cross for one.")
        weights = np.ones(len(a)) if weights is None else np.asarray(weights)
        if not np.all((weights >= 0) & np.isfinite(weights)):
            raise ValueError("align_vectors is compiled for weights that are finite and not negative")
        left, _, right = np.linalg.svd((_rows(a, 3).T * weights) @ _rows(b, 3))
        left[:, 2] *= np.sign(np.linalg.det(left @ right))
        return Rotation.from_matrix(left @ right), _NO_DISTANCE

    @property
    def single(self) -> bool:
        return bool(self._q.ndim == 1)

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        return np.roll(_positive(self._q) if canonical else self._q, 1 if scalar_first else 0, -1)

    def as_matrix(self) -> Any:
        v, w = self._q[..., None, :3], self._q[..., None, 3:]
        diagonal = (w * w - np.sum(v * v, -1, keepdims=True)) * np.eye(3)
        return diagonal + 2 * (v.mT * v + w * np.cross(np.eye(3), v))

    def as_rotvec(self, degrees: bool = False) -> Any:
        scale = 2 / np.sinc(np.expand_dims(self.magnitude(), -1) / (2 * np.pi))
        return _positive(self._q)[..., :3] * (np.degrees(scale) if degrees else scale)

    def as_mrp(self) -> Any:
        q = np.where(self._q[..., 3:] < 0, -self._q, self._q)
        return q[..., :3] / (1 + q[..., 3:])

    def as_euler(self, seq: str, degrees: bool = False) -> Any:
        angles = _euler(self._q, seq) if self.single else np.array([_euler(q, seq) for q in self._q])
        return angles * (180 / np.pi if degrees else 1.0)

    def magnitude(self) -> Any:
        return 2 * np.arctan2(np.linalg.norm(self._q[..., :3], axis=-1), abs(self._q[..., 3]))

    def inv(self) -> "Rotation":
        return Rotation(self._q * [-1, -1, -1, 1])

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        matrix = self.as_matrix()
        return np.sum((matrix.mT if inverse else matrix) * _rows(vectors, 3)[..., None, :], -1)

    def __mul__(self, other: "Rotation") -> "Rotation":
        u, s, v, t = self._q[..., :3], self._q[..., 3:], other._q[..., :3], other._q[..., 3:]
        return _joined(s * v + t * u + np.cross(u, v), s * t - np.sum(u * v, -1, keepdims=True))

    def __getitem__(self, index: Any) -> "Rotation":
        return Rotation(self._q[index, :])

    def __len__(self) -> int:
        if self.single:
            raise TypeError("Single rotation has no len().")
        return len(self._q)

    def __bool__(self) -> bool:
        return True

    def __getattr__(self, name: str) -> Any:
        raise Refusal("this method of Rotation cannot be compiled", "docs/numpy.md lists those that can.")
