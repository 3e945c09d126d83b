"""3 x 3 matrices as tuples of rows, which stay in registers."""

from typing import Final, TypeAlias

from flightsw.jit import kernel
from flightsw.kernels.vector import Values, Vector, add, cross, dot, scale, vector
from flightsw.records import Array

Matrix: TypeAlias = tuple[Vector, Vector, Vector]

ZERO_VECTOR: Final = (0.0, 0.0, 0.0)
ZERO: Final = (ZERO_VECTOR, ZERO_VECTOR, ZERO_VECTOR)


@kernel
def matrix(a: Array) -> Matrix:
    return (a[0, 0], a[0, 1], a[0, 2]), (a[1, 0], a[1, 1], a[1, 2]), (a[2, 0], a[2, 1], a[2, 2])


@kernel
def put(target: Array, a: Matrix) -> None:
    for i in range(3):
        target[i, 0], target[i, 1], target[i, 2] = a[i]


@kernel
def transpose(a: Matrix) -> Matrix:
    return (a[0][0], a[1][0], a[2][0]), (a[0][1], a[1][1], a[2][1]), (a[0][2], a[1][2], a[2][2])


@kernel
def symmetric(a: Matrix) -> Matrix:
    """The lower triangle, mirrored."""
    return (a[0][0], a[1][0], a[2][0]), (a[1][0], a[1][1], a[2][1]), a[2]


@kernel
def plus(a: Matrix, b: Matrix) -> Matrix:
    return add(a[0], b[0]), add(a[1], b[1]), add(a[2], b[2])


@kernel
def plus_identity(a: Matrix, factor: float) -> Matrix:
    return plus(a, ((factor, 0.0, 0.0), (0.0, factor, 0.0), (0.0, 0.0, factor)))


@kernel
def scaled(a: Matrix, factor: float) -> Matrix:
    return scale(a[0], factor), scale(a[1], factor), scale(a[2], factor)


@kernel
def apply(a: Matrix, v: Values) -> Vector:
    """a v"""
    return dot(a[0], v), dot(a[1], v), dot(a[2], v)


@kernel
def apply_back(a: Matrix, v: Values) -> Vector:
    """a' v"""
    x, y, z = vector(v)
    return add(add(scale(a[0], x), scale(a[1], y)), scale(a[2], z))


@kernel
def times(a: Matrix, b: Matrix) -> Matrix:
    return apply_back(b, a[0]), apply_back(b, a[1]), apply_back(b, a[2])


@kernel
def inverse(a: Matrix) -> Matrix:
    """Of a positive definite matrix, by L D L'. Cofactors would lose a small eigenvalue beside two large ones."""
    first = 1.0 / a[0][0]
    l10, l20 = a[1][0] * first, a[2][0] * first
    second = 1.0 / (a[1][1] - l10 * a[1][0])
    rest = a[2][1] - l20 * a[1][0]
    l21 = rest * second
    third = 1.0 / (a[2][2] - l20 * a[2][0] - l21 * rest)
    row = (l10 * l21 - l20, -l21, 1.0)
    last = scale(row, third)
    middle = add((-l10 * second, second, 0.0), scale(last, row[1]))
    return symmetric(((first + l10 * l10 * second + row[0] * last[0], 0.0, 0.0), middle, last))


@kernel
def cross_rows(a: Matrix, v: Values) -> Matrix:
    """a [v], where [v] is the cross matrix."""
    return cross(a[0], v), cross(a[1], v), cross(a[2], v)
