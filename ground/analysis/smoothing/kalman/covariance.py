"""The Kalman filter's algebra, for any number of states. Most of a transition is zeros, which are skipped."""

from typing import Final

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import fill, inner, set_diagonal
from flightsw.records import Array
from ground.analysis.smoothing.kalman.problem import Work

# A pivot with less than this share of its variance left is rounding error.
_DEPENDENT: Final = 1e-14


@kernel
def add_row(target: Array, i: int, factor: float, source: Array, k: int) -> None:
    for j in range(target.shape[1]):
        target[i, j] += factor * source[k, j]


@entry
def multiply(result: Array, a: Array, b: Array) -> None:
    set_diagonal(result, 0.0)
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            if a[i, k] != 0.0:
                add_row(result, i, a[i, k], b, k)


@entry
def predict(covariance: Array, work: Work) -> None:
    """P = F P F' + Q. Leaves F P in the work's `product`."""
    transition, product = work.transition, work.product
    multiply(product, transition, covariance)
    for i in range(len(covariance)):
        for j in range(i + 1):
            total = work.noise[i, j]
            for k in range(len(covariance)):
                total += product[i, k] * transition[j, k]
            covariance[i, j] = covariance[j, i] = total


@kernel
def _project(result: Array, covariance: Array, row: Array) -> None:
    fill(result, 0.0)
    for k in range(len(row)):
        if row[k] != 0.0:
            for j in range(len(row)):
                result[j] += row[k] * covariance[k, j]


@entry
def update(covariance: Array, work: Work, underweight: float) -> tuple[float, float]:
    """Take the work's three `rows` into its `change`, in Joseph's form. The noise is 1 + `underweight` H P H'.

    Returns the innovation's chi-square, and the determinant of its covariance.
    """
    along, gain, left, change = work.vectors[0], work.vectors[1], work.vectors[2], work.change
    square, determinant = 0.0, 1.0
    for axis in range(3):
        row = work.rows[axis]
        _project(along, covariance, row)
        spread = max(inner(row, along), 0.0)
        noise = 1.0 + underweight * spread
        innovation, inverse = work.residual[axis] - inner(row, change), 1.0 / (spread + noise)
        square += innovation * innovation * inverse
        determinant *= spread + noise
        if spread == 0.0:
            continue
        for i in range(len(row)):
            gain[i] = along[i] * inverse
            change[i] += gain[i] * innovation
        for i in range(len(row)):
            for j in range(len(row)):
                covariance[i, j] -= along[i] * gain[j]
        _project(left, covariance, row)
        for i in range(len(row)):
            for j in range(i + 1):
                covariance[i, j] = covariance[j, i] = covariance[i, j] + gain[i] * (noise * gain[j] - left[j])
    return square, determinant


@entry
def factorise(matrix: Array) -> None:
    """Overwrite the lower triangle with L of L D L', and the diagonal with 1 / D, or 0 where there is no variance."""
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[k, j]
            if i == j:
                matrix[j, j] = 1.0 / total if total > _DEPENDENT * matrix[j, j] else 0.0
            else:
                matrix[j, i], matrix[i, j] = total, total * matrix[j, j]


@entry
def solve(factors: Array, columns: Array) -> None:
    """Overwrite `columns` with the inverse of the factorised matrix times them."""
    for i in range(len(factors)):
        for k in range(i):
            add_row(columns, i, -factors[i, k], columns, k)
    for i in range(len(factors) - 1, -1, -1):
        for j in range(columns.shape[1]):
            columns[i, j] *= factors[i, i]
        for k in range(i + 1, len(factors)):
            add_row(columns, i, -factors[k, i], columns, k)
