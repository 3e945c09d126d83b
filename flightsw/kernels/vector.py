"""Three-vectors. Arguments are arrays or tuples; results are tuples, which need no memory."""

import math
from typing import Any, TypeAlias

from flightsw.jit import kernel, shaped

Values: TypeAlias = Any
"""An array or a tuple of floats."""
Vector: TypeAlias = tuple[float, float, float]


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


@shaped("a(>=3)")
@kernel
def unit(a: Values) -> Vector:
    """The direction of `a`; NaN for the zero vector."""
    length = math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])
    inverse = 1.0 / length if length > 0.0 else math.nan
    return a[0] * inverse, a[1] * inverse, a[2] * inverse


@kernel
def times(matrix: Values, a: Values) -> Vector:
    """A matrix of three rows, times `a`."""
    return dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a)
