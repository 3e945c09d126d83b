"""Classical fourth-order Runge-Kutta, alone or with a transition matrix.

Each factory binds a model at compile time, so that it is inlined into the step.
"""

from collections.abc import Callable
from typing import Any

from flightsw.jit import kernel, shape, shaped
from flightsw.kernels.rows import add_scaled_row, scale_row
from flightsw.records import REAL, Array, Layout, Record, record

_NODES = (0.0, 0.5, 0.5, 1.0)
_NEXT_NODES = (0.5, 0.5, 1.0, 0.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def rk4_scratch(states: int, columns: int = 0) -> Layout:
    """Scratch for a step of `states` states, and of a matrix with `columns` columns if there is one."""
    fields: dict[str, Any] = dict.fromkeys(("stage", "rate", "total"), (REAL, states))
    if columns:
        fields |= dict.fromkeys(("matrix_stage", "matrix_rate", "matrix_total"), (REAL, states, columns))
    return record(**fields)


def rk4_stepper(derivative: Callable[..., None]) -> Callable[..., None]:
    """Make `step(model, t, dt, x, scratch)`, which advances `x` from t to t + dt.

    The kernel `derivative(model, t, x, rate)` fills `rate`; `model` is passed through to it.
    """

    @shaped("scratch.stage(n) x(n)")
    @kernel
    def step(model: Any, t: float, dt: float, x: Array, scratch: Record) -> None:
        n = shape(scratch.stage)[0]
        for i in range(n):
            scratch.stage[i] = x[i]
            scratch.total[i] = 0.0
        for s in range(4):
            derivative(model, t + _NODES[s] * dt, scratch.stage, scratch.rate)
            for i in range(n):
                scratch.total[i] += _WEIGHTS[s] * scratch.rate[i]
                scratch.stage[i] = x[i] + _NEXT_NODES[s] * dt * scratch.rate[i]
        for i in range(n):
            x[i] += dt * scratch.total[i]

    return step


def rk4_transition_stepper(derivative: Callable[..., None]) -> Callable[..., None]:
    """Make `step(model, t, dt, x, matrix, scratch)`, which advances `x` and d(matrix)/dt = G matrix.

    `matrix` is a transition matrix or a covariance root. The kernel
    `derivative(model, t, x, matrix, rate, matrix_rate)` fills `rate` and `matrix_rate` = G matrix,
    where G is the Jacobian of the rate. It forms the product itself so that it can skip G's zeros.
    """

    @shaped("scratch.matrix_stage(n, m) x(n) matrix(n, m)")
    @kernel
    def step(model: Any, t: float, dt: float, x: Array, matrix: Array, scratch: Record) -> None:
        n = shape(scratch.matrix_stage)[0]
        for i in range(n):
            scratch.stage[i] = x[i]
            scratch.total[i] = 0.0
            scale_row(scratch.matrix_stage, i, matrix, i, 1.0)
            scale_row(scratch.matrix_total, i, matrix, i, 0.0)
        for s in range(4):
            at = t + _NODES[s] * dt
            derivative(model, at, scratch.stage, scratch.matrix_stage, scratch.rate, scratch.matrix_rate)
            weight, reach = _WEIGHTS[s], _NEXT_NODES[s] * dt
            for i in range(n):
                scratch.total[i] += weight * scratch.rate[i]
                scratch.stage[i] = x[i] + reach * scratch.rate[i]
            for i in range(n):
                add_scaled_row(scratch.matrix_total, i, scratch.matrix_rate, i, weight)
                scale_row(scratch.matrix_stage, i, matrix, i, 1.0)
                add_scaled_row(scratch.matrix_stage, i, scratch.matrix_rate, i, reach)
        for i in range(n):
            x[i] += dt * scratch.total[i]
            add_scaled_row(matrix, i, scratch.matrix_total, i, dt)

    return step
