"""Sets of actuators along fixed axes. `axes` has a unit vector in each row."""

import math

from flightsw.jit import kernel, shape
from flightsw.kernels.linalg import fill
from flightsw.kernels.vector import Vector, add, cross, dot, scale
from flightsw.records import Array

# Below this determinant of the sum of their outer products, axes lie too near one plane to span space.
_LEAST_SPREAD = 1e-3


@kernel
def along_axes(axes: Array, amounts: Array) -> Vector:
    total = scale(axes[0], amounts[0])
    for i in range(1, shape(axes)[0]):
        total = add(total, scale(axes[i], amounts[i]))
    return total


@kernel
def scale_into(amounts: Array, limit: float) -> None:
    """Shrink them all alike until none exceeds `limit`, so that their sum keeps its direction. Not finite is zero."""
    largest = total = 0.0
    for i in range(shape(amounts)[0]):
        largest, total = max(largest, abs(amounts[i])), total + abs(amounts[i])
    if not math.isfinite(total):
        fill(amounts, 0.0)
    elif largest > limit:
        for i in range(shape(amounts)[0]):
            amounts[i] = amounts[i] / largest * limit


@kernel
def share(axes: Array, working: Array, wanted: Vector, amounts: Array) -> bool:
    """The least amounts along the working axes that sum to `wanted`: the pseudo-inverse.

    False, with `amounts` all zero, if those axes do not span space.
    """
    x = y = z = scale(axes[0], 0.0)
    for i in range(shape(axes)[0]):
        if working[i]:
            axis = axes[i]
            x, y, z = add(x, scale(axis, axis[0])), add(y, scale(axis, axis[1])), add(z, scale(axis, axis[2]))
    determinant = dot(x, cross(y, z))
    spans = determinant > _LEAST_SPREAD
    solved = (dot(wanted, cross(y, z)), dot(wanted, cross(z, x)), dot(wanted, cross(x, y)))
    for i in range(shape(axes)[0]):
        amounts[i] = dot(axes[i], solved) / determinant if spans and working[i] else 0.0
    return spans
