"""What the compiled passes work on.

A state has n error components, of which the last three are the attitude's, in body axes. It is stored as
n + 1 numbers, which end in the quaternion. `MODEL` says where each other block starts, or `ABSENT`.
"""

from typing import Final, NamedTuple

import numpy as np

from flightsw.jit import kernel
from flightsw.kernels.quaternion import Quaternion
from flightsw.kernels.vector import Vector
from flightsw.kernels.wahba import WAHBA_SCRATCH
from flightsw.records import Array, record

ABSENT: Final = -1

MODEL = record(
    rate="i8",
    scale="i8",
    inertia="i8",
    attitude="i8",
    axes=("f8", 3, 3),
    moments=("f8", 3),
    white=("f8", 3),
    bias_walk="f8",
    interval="f8",
    gate="f8",
    rigid="u1",
)
"""The first three states are the gyro's bias, in body axes. The `rate` is about the gyro's `axes`, and stands in for
those that are not read. `white` and `bias_walk` are densities, in variance, and `interval` is the gyro's usual one.

A `rigid` body has no gyro. Its first three states are the `rate`, about principal `axes`, and `white` is the density
of its angular acceleration. A reading whose chi-square is over `gate` is refused.
"""

PLAN = record(walk="f4", loose="f4", jolt="f4", unread="u1", restart="u1")
"""How the interval that starts at a sample is crossed.

Bit i of `unread` says that the rate about gyro axis i is a random walk, of density `walk`. `loose` adds to that
density and to the bias's. `jolt` adds to the attitude's variance. `restart` forgets the attitude and reopens the bias.
"""
ALL_AXES: Final = 7

USED: Final = 0
GATED: Final = 1
LEFT_OUT: Final = 2


class Problem(NamedTuple):
    """An arc, with the `fates` of its readings, and the `prior` variance (n) of the `first` state (n + 1).

    The filter that makes the first track begins at `start`, with `start_variance`, which may know better.
    A state that is `fading`, at so much a second, keeps its prior variance as a Gauss-Markov process.
    """

    model: Array
    samples: Array
    plan: Array
    readings: Array
    sensors: Array
    fates: Array
    first: Array
    prior: Array
    start: Array
    start_variance: Array
    fading: Array


class Work(NamedTuple):
    transition: Array
    noise: Array
    product: Array
    kept: Array
    rows: Array
    residual: Array
    vectors: Array
    change: Array
    carried: Array
    profile: Array
    wahba: Array

    @classmethod
    def of_size(cls, n: int) -> "Work":
        shapes = [(n, n)] * 4 + [(3, n), (3,), (3, n), (n,), (n + 1,), (3, 3)]
        return cls._make([*map(np.zeros, shapes), np.zeros(1, WAHBA_SCRATCH)])


@kernel
def part(x: Array, at: int) -> Vector:
    return x[at], x[at + 1], x[at + 2]


@kernel
def attitude(x: Array) -> Quaternion:
    return x[-4], x[-3], x[-2], x[-1]


@kernel
def set_attitude(x: Array, q: Quaternion) -> None:
    x[-4], x[-3], x[-2], x[-1] = q
