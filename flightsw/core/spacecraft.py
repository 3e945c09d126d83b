"""The scenario's `[spacecraft]`: what the flight computer is told about the body."""

import itertools
from dataclasses import dataclass

import numpy as np

from flightsw.checks import positive, within
from flightsw.records import Array

# For each kg m^2, in N m sqrt(s): 1e-7 on a 3U CubeSat.
_USUAL_TORQUE_NOISE = 2.5e-6
# Measured moments of a flat body may break the triangle inequality by a little.
_TRIANGLE_MARGIN = 1.1

Inertia = tuple[float | tuple[float, ...], ...]
"""Three principal moments, or the three rows of a matrix, in kg m^2."""


def inertia_matrix(inertia: Inertia) -> Array:
    """Raises ValueError unless a body could have it."""
    shapes = [np.shape(row) for row in inertia]
    if shapes not in ([()] * 3, [(3,)] * 3):
        raise ValueError("inertia must be three principal moments, or a matrix of three rows of three")
    matrix = np.array(inertia, float) if shapes[0] else np.diag(np.array(inertia, float))
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("inertia must be a symmetric matrix")
    least, middle, greatest = np.linalg.eigvalsh(matrix)
    if not (least > 1e-9 and greatest < 1e12 and greatest <= _TRIANGLE_MARGIN * (least + middle)):
        raise ValueError(
            f"inertia has the principal moments {least:g}, {middle:g} and {greatest:g} kg m^2: "
            "each must be from 1e-9 to 1e12, and no more than the other two together"
        )
    return np.asarray((matrix + matrix.T) / 2)


@dataclass(frozen=True, kw_only=True)
class Spacecraft:
    """`inertia_sigma` is a share of each principal moment. `torque_noise`, in N m sqrt(s), covers unknown torques.

    `rate_sigma`, in rad/s, is how fast the body may be turning when a filter with no gyro starts.
    """

    inertia: Inertia
    inertia_sigma: float = 0.0
    torque_noise: float | None = None
    rate_sigma: float = 0.15

    def __post_init__(self) -> None:
        inertia_matrix(self.inertia)
        within(self, "inertia_sigma", 0, 0.5)
        positive(self, "torque_noise", "rate_sigma")
        within(self, "rate_sigma", 0, 100)
        within(self, "torque_noise", 0, 1e6)

    @property
    def matrix(self) -> Array:
        return inertia_matrix(self.inertia)

    @property
    def principal(self) -> tuple[Array, Array]:
        """The moments, and their axes as rows: first the one nearest to body x, then y, then z."""
        moments, axes = np.linalg.eigh(self.matrix)
        order = max(map(list, itertools.permutations(range(3))), key=lambda order: np.trace(np.abs(axes[:, order])))
        return moments[order], axes[:, order].T

    @property
    def noise(self) -> float:
        return self.torque_noise or _USUAL_TORQUE_NOISE * float(self.principal[0].max())
