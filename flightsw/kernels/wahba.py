"""Wahba's problem: the rotation that best fits weighted pairs of directions."""

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import matrix_product, store_matrix
from flightsw.kernels.quaternion import Quaternion, normalise
from flightsw.kernels.vector import Values
from flightsw.records import REAL, Array, Record, record

WAHBA_SCRATCH = record(power=(REAL, 4, 4), square=(REAL, 4, 4))
# 2^48 multiplications separate eigenvalues as close as rounding lets them be told apart.
_SQUARINGS = 48


@kernel
def add_pair(profile: Array, body: Values, inertial: Values, weight: float) -> None:
    """Add two unit vectors to the attitude profile matrix, sum of weight body inertial'."""
    for i in range(3):
        for j in range(3):
            profile[i, j] += weight * body[i] * inertial[j]


@entry
def solve_wahba(profile: Array, total_weight: float, scratch: Record) -> Quaternion:
    """Davenport's q-method. The leading eigenvector comes from repeated squaring, which has no special cases."""
    power = scratch.power
    trace = profile[0, 0] + profile[1, 1] + profile[2, 2]
    for i in range(3):
        for j in range(3):
            power[i, j] = profile[i, j] + profile[j, i]
        power[i, i] += total_weight - trace
        power[i, 3] = power[3, i] = profile[(i + 1) % 3, (i + 2) % 3] - profile[(i + 2) % 3, (i + 1) % 3]
    power[3, 3] = total_weight + trace
    for _ in range(_SQUARINGS):
        size = power[0, 0] + power[1, 1] + power[2, 2] + power[3, 3]
        for i in range(4):
            for j in range(4):
                power[i, j] /= size
        matrix_product(scratch.square, power, power)
        store_matrix(power, scratch.square)
    best = 0
    for i in range(1, 4):
        if power[i, i] > power[best, best]:
            best = i
    return normalise((power[best, 0], power[best, 1], power[best, 2], power[best, 3]))
