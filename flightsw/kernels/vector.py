"""Three-vectors. Arguments are arrays or tuples; results are tuples, which need no memory."""

import math
from typing import Any, TypeAlias

from flightsw.jit import kernel, shaped

Values: TypeAlias = Any
"""An array or a tuple of floats."""
Vector: TypeAlias = tuple[float, float, float]
_NEARLY_UNIT = 1e-9


@shaped("a(>=3)")
@kernel
def vector(a: Values) -> Vector:
    """The first three elements, as a tuple."""
    return a[0], a[1], a[2]


@shaped("a(>=3) b(>=3)")
@kernel
def add(a: Values, b: Values) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@shaped("a(>=3) b(>=3)")
@kernel
def subtract(a: Values, b: Values) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@shaped("a(>=3)")
@kernel
def scale(a: Values, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@shaped("a(>=3) b(>=3)")
@kernel
def dot(a: Values, b: Values) -> float:
    product: float = a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
    return product


@shaped("a(>=3) b(>=3)")
@kernel
def cross(a: Values, b: Values) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@shaped("a(>=3)")
@kernel
def norm(a: Values) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@kernel
def inverse_root(square: float) -> float:
    """NaN for zero. Most of what is scaled to unit length nearly has it, and then the first order is exact."""
    if abs(square - 1.0) < _NEARLY_UNIT:
        return 1.0 + 0.5 * (1.0 - square)
    return 1.0 / math.sqrt(square) if square > 0.0 else math.nan


@shaped("a(>=3)")
@kernel
def unit(a: Values) -> Vector:
    """The direction of `a`; NaN for the zero vector."""
    inverse = inverse_root(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])
    return a[0] * inverse, a[1] * inverse, a[2] * inverse


@kernel
def times(matrix: Values, a: Values) -> Vector:
    """A matrix of three rows, times `a`."""
    return dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a)
