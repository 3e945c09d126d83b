"""Kou's continuous two-stage filter (NASA TM X-64943), integrated by RK4.

    dx/dt = A x + B z + u + w      dz/dt = D z      y = H x + C z + v

with intensities Q for w and R for each row of v. With K = P H' / R and F = H S + C:

    dP = A P + P A' + Q - K R K'        dxb = A xb + u + K (y - H xb)
    dS = A S - K F + B - S D            dz  = D z + M F' (y - H xb - F z) / R
    dM = D M + M D' - M F' F M / R      x   = xb + S z

These equations are stiff while the covariance is large against R. The discrete form has no such limit.
"""

from flightsw.jit import entry, kernel, shape, shaped
from flightsw.kernels.linalg import all_finite, cholesky, inner, solve_lower, solve_transposed, store
from flightsw.kernels.rk4 import rk4_scratch, rk4_stepper
from flightsw.kernels.status import NOT_FINITE, OK
from flightsw.records import REAL, Array, Layout, Record, record


def continuous_layout(states: int, parameters: int, rows: int = 1) -> Layout:
    """A filter's record. The caller fills the fields up to `command`.

    `measured` and `command` are y and u at the start, the middle and the end of the next step.
    """
    n, r = states, parameters
    equations = (n + r) * (n + r + 3) // 2
    return record(
        A=(REAL, n, n),
        B=(REAL, n, r),
        C=(REAL, rows, r),
        D=(REAL, r, r),
        H=(REAL, rows, n),
        Q=(REAL, n, n),
        R=(REAL, rows),
        measured=(REAL, 3, rows),
        command=(REAL, 3, n),
        packed=(REAL, equations),
        trial=(REAL, equations),
        response=(REAL, r),
        state_spread=(REAL, n),
        parameter_spread=(REAL, r),
        factor=(REAL, r, r),
        scratch=rk4_scratch(equations),
    )


# `packed` holds xb, z, S by rows, and the lower triangles of P and M.
@kernel
def _s(stages: Record, i: int, j: int) -> int:
    n, r = shape(stages.B)
    return n + r + i * r + j


@kernel
def _triangle(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def _p(stages: Record, i: int, j: int) -> int:
    return _s(stages, shape(stages.B)[0], 0) + _triangle(i, j)


@kernel
def _m(stages: Record, i: int, j: int) -> int:
    return _p(stages, shape(stages.B)[0], 0) + _triangle(i, j)


@kernel
def _drift(stages: Record, node: int, v: Array, rate: Array) -> None:
    """The rates with no measurement."""
    n, r = shape(stages.B)
    a, d = stages.A, stages.D
    for i in range(n):
        rate[i] = inner(a[i], v) + stages.command[node, i]
        for j in range(i + 1):
            total = stages.Q[i, j]
            for k in range(n):
                total += a[i, k] * v[_p(stages, k, j)] + v[_p(stages, i, k)] * a[j, k]
            rate[_p(stages, i, j)] = total
        for j in range(r):
            total = stages.B[i, j]
            for k in range(n):
                total += a[i, k] * v[_s(stages, k, j)]
            for k in range(r):
                total -= v[_s(stages, i, k)] * d[k, j]
            rate[_s(stages, i, j)] = total
    for i in range(r):
        rate[n + i] = inner(d[i], v[n:])
        for j in range(i + 1):
            total = 0.0
            for k in range(r):
                total += d[i, k] * v[_m(stages, k, j)] + v[_m(stages, i, k)] * d[j, k]
            rate[_m(stages, i, j)] = total


@kernel
def _add_row(stages: Record, node: int, row: int, v: Array, rate: Array) -> None:
    n, r = shape(stages.B)
    h, f, ph, mf = stages.H[row], stages.response, stages.state_spread, stages.parameter_spread
    for j in range(r):
        f[j] = stages.C[row, j]
        for k in range(n):
            f[j] += h[k] * v[_s(stages, k, j)]
    innovation = stages.measured[node, row] - inner(h, v)
    for i in range(n):
        ph[i] = 0.0
        for k in range(n):
            ph[i] += v[_p(stages, i, k)] * h[k]
        gain = ph[i] / stages.R[row]
        rate[i] += gain * innovation
        for j in range(i + 1):
            rate[_p(stages, i, j)] -= gain * ph[j]
        for j in range(r):
            rate[_s(stages, i, j)] -= gain * f[j]
    innovation -= inner(f, v[n:])
    for i in range(r):
        mf[i] = 0.0
        for k in range(r):
            mf[i] += v[_m(stages, i, k)] * f[k]
        gain = mf[i] / stages.R[row]
        rate[n + i] += gain * innovation
        for j in range(i + 1):
            rate[_m(stages, i, j)] -= gain * mf[j]


@entry
def _rates(stages: Record, from_middle: float, v: Array, rate: Array) -> None:
    node = 0 if from_middle < 0.0 else 2 if from_middle > 0.0 else 1
    _drift(stages, node, v, rate)
    for row in range(shape(stages.R)[0]):
        _add_row(stages, node, row, v, rate)


_rk4_step = rk4_stepper(_rates)


@kernel
def continuous_step(stages: Record, dt: float) -> int:
    """Advance by `dt`. Returns OK, or NOT_FINITE with the filter as it was."""
    store(stages.trial, stages.packed)
    _rk4_step(stages, -0.5 * dt, dt, stages.trial, stages.scratch)
    if not all_finite(stages.trial):
        return NOT_FINITE
    store(stages.packed, stages.trial)
    return OK


@shaped("stages.B(n, r) estimate(n + r) covariance(n + r, n + r)")
@kernel
def continuous_start(stages: Record, estimate: Array, covariance: Array) -> int:
    """Start from a prior for (x, z), which may be correlated. Returns OK, or NOT_POSITIVE with the filter as it was."""
    n, r = shape(stages.B)
    v, coupling = stages.packed, stages.response
    for i in range(r):
        store(stages.factor[i], covariance[n + i, n:])
    status = cholesky(stages.factor)
    if status != OK:
        return status
    for i in range(n):
        store(coupling, covariance[i, n:])
        solve_lower(stages.factor, coupling)
        solve_transposed(stages.factor, coupling)
        v[i] = estimate[i] - inner(coupling, estimate[n:])
        for j in range(r):
            v[_s(stages, i, j)] = coupling[j]
        for j in range(i + 1):
            v[_p(stages, i, j)] = covariance[i, j] - inner(coupling, covariance[j, n:])
    for i in range(r):
        v[n + i] = estimate[n + i]
        for j in range(i + 1):
            v[_m(stages, i, j)] = covariance[n + i, n + j]
    return OK


@shaped("stages.B(n, r) estimate(n + r) covariance(n + r, n + r)")
@kernel
def continuous_output(stages: Record, estimate: Array, covariance: Array) -> None:
    """Fill `estimate` (n + r) with (x, z), and `covariance` (n + r, n + r) with its covariance."""
    n, r = shape(stages.B)
    v = stages.packed
    for i in range(r):
        estimate[n + i] = v[n + i]
        for j in range(r):
            covariance[n + i, n + j] = v[_m(stages, i, j)]
    for i in range(n):
        coupling = v[_s(stages, i, 0) : _s(stages, i, r)]
        estimate[i] = v[i] + inner(coupling, v[n:])
        for j in range(r):
            covariance[i, n + j] = covariance[n + j, i] = inner(coupling, covariance[n + j, n:])
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = v[_p(stages, i, j)] + inner(coupling, covariance[j, n:])
