"""Small dense linear algebra, as loops over memory that the caller owns."""

import math
from typing import Any

from flightsw.jit import kernel, shape, shaped
from flightsw.kernels.status import NOT_POSITIVE, OK
from flightsw.kernels.vector import Values, inverse_root
from flightsw.records import Array


@kernel
def clamp(value: Any, lowest: Any, highest: Any) -> Any:
    """`value` within its limits. Every count or index read from memory or a packet passes through here."""
    return lowest if value < lowest else highest if value > highest else value


@shaped("target(n) source(>=n)")
@kernel
def store(target: Array, source: Values) -> None:
    """Fill the vector `target` from an array or a tuple that is at least as long."""
    for i in range(shape(target)[0]):
        target[i] = source[i]


@shaped("target(n)")
@kernel
def fill(target: Array, value: float) -> None:
    for i in range(shape(target)[0]):
        target[i] = value


@kernel
def sum_of_squares(values: Array) -> float:
    total = 0.0
    for i in range(shape(values)[0]):
        total += values[i] * values[i]
    return total


@kernel
def scale_to_unit(values: Array) -> None:
    inverse = inverse_root(sum_of_squares(values))
    for i in range(shape(values)[0]):
        values[i] *= inverse


@shaped("target(n, m) source(>=n, >=m)")
@kernel
def store_matrix(target: Array, source: Array) -> None:
    """Fill the matrix `target` from the top left corner of `source`."""
    for i in range(shape(target)[0]):
        for j in range(shape(target)[1]):
            target[i, j] = source[i, j]


@shaped("target(n, m)")
@kernel
def set_diagonal(target: Array, value: float) -> None:
    """Make `target` the identity times `value`."""
    for i in range(shape(target)[0]):
        for j in range(shape(target)[1]):
            target[i, j] = value if i == j else 0.0


@shaped("values(n)")
@kernel
def all_finite(values: Array) -> bool:
    # Several sums, so that none waits long for the last.
    a = b = c = 0.0
    for i in range(shape(values)[0]):
        a, b, c = b, c, a + values[i] * 0.0
    return a + b + c == 0.0


@shaped("a(n) b(n)")
@kernel
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(shape(a)[0]):
        total += a[i] * b[i]
    return total


@shaped("matrix(n, m) v(m) result(n)")
@kernel
def matrix_vector(result: Array, matrix: Array, v: Array) -> None:
    """result = matrix v. `result` must not be `v`."""
    for i in range(shape(matrix)[0]):
        total = 0.0
        for j in range(shape(matrix)[1]):
            total += matrix[i, j] * v[j]
        result[i] = total


@shaped("a(n, k) b(k, m) result(>=n, >=m)")
@kernel
def matrix_product(result: Array, a: Array, b: Array) -> None:
    """a b, into the top left corner of `result`, which must be neither of them."""
    for i in range(shape(a)[0]):
        for j in range(shape(b)[1]):
            total = 0.0
            for k in range(shape(a)[1]):
                total += a[i, k] * b[k, j]
            result[i, j] = total


@kernel
def cholesky_of(matrix: Array, symmetric: Array) -> int:
    """Make `matrix` the lower triangular root of `symmetric`, which may be the same array."""
    n = shape(matrix)[0]
    inverse = 0.0
    for j in range(n):
        for i in range(j, n):
            total = symmetric[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if i > j:
                matrix[i, j] = total * inverse
                matrix[j, i] = 0.0
            elif total > 0.0:
                matrix[j, j] = math.sqrt(total)
                inverse = 1.0 / matrix[j, j]
            else:
                return NOT_POSITIVE
    return OK


@shaped("matrix(n, n)")
@kernel
def cholesky(matrix: Array) -> int:
    """Overwrite a symmetric matrix with its lower triangular root. Returns OK or NOT_POSITIVE."""
    return cholesky_of(matrix, matrix)


@shaped("lower(n, n) v(n)")
@kernel
def solve_lower(lower: Array, v: Array) -> None:
    """Overwrite `v` with the solution of lower x = v."""
    # A reciprocal can be worked out early, and a quotient cannot.
    for i in range(shape(lower)[0]):
        total = v[i]
        for k in range(i):
            total -= lower[i, k] * v[k]
        v[i] = total * (1.0 / lower[i, i])


@shaped("lower(n, n) v(n)")
@kernel
def solve_transposed(lower: Array, v: Array) -> None:
    """Overwrite `v` with the solution of lower' x = v."""
    n = shape(lower)[0]
    for i in range(n - 1, -1, -1):
        total = v[i]
        for k in range(i + 1, n):
            total -= lower[k, i] * v[k]
        v[i] = total * (1.0 / lower[i, i])
