"""Rotations for the paths that every run takes.

The methods are those of SciPy's `Rotation`, which is a quarter of a second to import and several times slower on long
arrays. Analysis that can afford it uses SciPy's.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from flightsw.records import Array


def _components(vectors: ArrayLike) -> Array:
    return np.asarray(vectors, float).T


class Rotation:
    """One, or many. The components x, y, z, w are kept as rows, so that arithmetic runs along contiguous memory."""

    def __init__(self, *components: Any) -> None:
        self._q = np.array(components, float)

    @classmethod
    def _normalised(cls, q: Array) -> Self:
        norm = np.sqrt((q * q).sum(axis=0))
        if not (norm > 0).all():
            raise ValueError("a quaternion has no length")
        return cls(*(q / norm))

    @classmethod
    def from_quat(cls, q: ArrayLike) -> Self:
        return cls._normalised(np.array(_components(q), order="C"))

    @classmethod
    def from_rotvec(cls, vectors: ArrayLike) -> Self:
        x, y, z = _components(vectors)
        # Any angle too small to square gives the limit of one half.
        angle = np.maximum(np.sqrt(x * x + y * y + z * z), 1e-150)
        if np.isinf(angle).any():
            raise OverflowError("an angle is too large to square")
        scale = np.sin(angle / 2) / angle
        return cls(scale * x, scale * y, scale * z, np.cos(angle / 2))

    @classmethod
    def from_euler(cls, axes: str, angles: ArrayLike) -> Self:
        """Turns about the moving axes, such as "ZXZ"."""
        turned = cls(0, 0, 0, 1)
        for axis, angle in zip(axes, _components(angles), strict=True):
            turned = turned * cls.from_rotvec(np.multiply.outer(angle, np.eye(3)["XYZ".index(axis)]))
        return turned

    @classmethod
    def from_matrix(cls, matrices: Array) -> Self:
        """They must be orthonormal. The largest component comes out positive."""
        (xx, yx, zx), (xy, yy, zy), (xz, yz, zz) = _components(matrices)
        # Four times the quaternion's outer product. The row of its largest diagonal term has lost the fewest digits.
        outer = np.array(
            [
                [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
                [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
                [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
                [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
            ]
        )
        best = np.einsum("ii...->i...", outer).argmax(axis=0)
        return cls._normalised(np.take_along_axis(outer, np.reshape(best, (1, 1, *best.shape)), 0)[0])

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*self._q[:, rows])

    def __mul__(self, other: Self) -> Self:
        (x, y, z, w), (a, b, c, d) = self._q, other._q
        return type(self)(
            w * a + d * x + y * c - z * b,
            w * b + d * y + z * a - x * c,
            w * c + d * z + x * b - y * a,
            w * d - x * a - y * b - z * c,
        )

    def inv(self) -> Self:
        return type(self)(*-self._q[:3], self._q[3])

    def apply(self, vectors: ArrayLike) -> Array:
        (x, y, z, w), (a, b, c) = self._q, _components(vectors)
        u, v, t = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
        return np.stack([a + w * u + y * t - z * v, b + w * v + z * u - x * t, c + w * t + x * v - y * u], axis=-1)

    def as_quat(self) -> Array:
        return self._q.T.copy()

    def as_matrix(self) -> Array:
        return np.stack([self.apply(axis) for axis in np.eye(3)], axis=-1)

    def as_rotvec(self) -> Array:
        x, y, z, w = self._q
        sine = np.maximum(np.sqrt(x * x + y * y + z * z), 1e-150)
        scale = np.copysign(2 * np.arctan2(sine, np.abs(w)) / sine, w)
        return np.asarray(scale * self._q[:3]).T
