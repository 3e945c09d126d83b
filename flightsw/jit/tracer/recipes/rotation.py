"""One of SciPy's rotations. Quaternions keep the signs that SciPy gives them."""

from typing import Any

import numpy as np

from flightsw.jit.tracer.refusal import Refusal


def _vector(values: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(values) != shape:
        raise Refusal(f"a Rotation is given shape {np.shape(values)}, not {shape}", "Take one rotation at a time.")
    return np.array(values, float)


def _positive(q: Any) -> Any:
    """With the first of w, x, y, z that is not zero positive."""
    return -q if (q[3] or q[0] or q[1] or q[2]) < 0 else q


class Rotation:
    single = True

    def __init__(self, quat: Any, *, scalar_first: bool = False) -> None:
        q = np.roll(_vector(quat, (4,)), -1 if scalar_first else 0)
        size = np.linalg.norm(q)
        if not size > 0:
            raise ValueError("Found zero norm quaternions in `quat`.")
        self._q = q / size

    @staticmethod
    def from_quat(quat: Any, *, scalar_first: bool = False) -> "Rotation":
        return Rotation(quat, scalar_first=scalar_first)

    @staticmethod
    def identity() -> "Rotation":
        return Rotation([0.0, 0.0, 0.0, 1.0])

    @staticmethod
    def from_rotvec(rotvec: Any, degrees: bool = False) -> "Rotation":
        angles = _vector(rotvec, (3,)) * (np.pi / 180 if degrees else 1.0)
        half = np.linalg.norm(angles) / 2
        return Rotation(np.append(np.sinc(half / np.pi) * angles / 2, np.cos(half)))

    @staticmethod
    def from_mrp(mrp: Any) -> "Rotation":
        p = _vector(mrp, (3,))
        return Rotation(np.append(2 * p, 1 - p @ p))

    @staticmethod
    def from_euler(seq: str, angles: Any, degrees: bool = False) -> "Rotation":
        turns = _vector(angles if np.ndim(angles) else [angles], (len(seq),))
        whole = Rotation.identity()
        for axis, angle in zip(seq.lower(), turns * (np.pi / 180 if degrees else 1.0), strict=True):
            turn = Rotation(np.append(np.eye(3)["xyz".index(axis)] * np.sin(angle / 2), np.cos(angle / 2)))
            whole = whole * turn if seq.isupper() else turn * whole
        return whole

    @staticmethod
    def from_matrix(matrix: Any) -> "Rotation":
        """Shepperd's method, on the nearest orthogonal matrix."""
        m = _vector(matrix, (3, 3))
        if m[0] @ np.cross(m[1], m[2]) <= 0:
            raise ValueError("Non-positive determinant in rotation matrix")
        if not np.allclose(m @ m.T, np.eye(3), atol=1e-12):
            left, _, right = np.linalg.svd(m)
            m = left @ right
        trace, axis = np.trace(m), (m - m.T)[[2, 0, 1], [1, 2, 0]]
        table = np.block([[m + m.T + (1 - trace) * np.eye(3), axis[:, None]], [axis, 1 + trace]])
        return Rotation(table[np.argmax(np.append(np.diag(m), trace))])

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        return np.roll(_positive(self._q) if canonical else self._q, 1 if scalar_first else 0)

    def as_matrix(self) -> Any:
        v, w = self._q[:3], self._q[3]
        return (w * w - v @ v) * np.eye(3) + 2 * (np.outer(v, v) + w * np.cross(np.eye(3), v))

    def as_rotvec(self, degrees: bool = False) -> Any:
        scale = 2 / np.sinc(self.magnitude() / (2 * np.pi))
        return _positive(self._q)[:3] * (np.degrees(scale) if degrees else scale)

    def as_mrp(self) -> Any:
        q = -self._q if self._q[3] < 0 else self._q
        return q[:3] / (1 + q[3])

    def magnitude(self) -> Any:
        return 2 * np.arctan2(np.linalg.norm(self._q[:3]), abs(self._q[3]))

    def inv(self) -> "Rotation":
        return Rotation(self._q * [-1, -1, -1, 1])

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        return np.asarray(vectors) @ (self.as_matrix() if inverse else self.as_matrix().T)

    def __mul__(self, other: "Rotation") -> "Rotation":
        a, b = self._q, other._q
        return Rotation(np.append(a[3] * b[:3] + b[3] * a[:3] + np.cross(a[:3], b[:3]), a[3] * b[3] - a[:3] @ b[:3]))

    def __getattr__(self, name: str) -> Any:
        raise Refusal("this method of Rotation cannot be compiled", "docs/numpy.md lists those that can.")
