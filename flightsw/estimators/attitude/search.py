"""A bank of filters, for while the attitude about one axis is too uncertain to linearise.

One vector leaves the turn about itself unknown, and without a good gyro no fit can wait for that
vector to move. So the estimate is split along that turn into a sum of Gaussians (Alspach and
Sorenson, 1972). Each is filtered, and weighed by its innovations, until those that remain agree.
"""

import math
from typing import Final

from flightsw import plugin as p
from flightsw.estimators.attitude.mekf_steps import apply_correction, carry_root, correct, measure, predict, report
from flightsw.kernels.linalg import clamp, inner, matrix_vector, store_matrix
from flightsw.kernels.quaternion import rotation_between
from flightsw.kernels.square_root import pack_covariance
from flightsw.kernels.vector import dot, unit
from flightsw.records import REAL, Array, Record, record

HYPOTHESES: Final = 12
HYPOTHESIS = record(solution=p.SOLUTION, root=(REAL, 6, 6), cost=REAL)
"""`cost` is minus twice the log likelihood."""
BANK = record(
    count="i8", held=(HYPOTHESIS, HYPOTHESES), spare=HYPOTHESIS, along=(REAL, 6), shift=(REAL, 6), moved=(REAL, 6)
)
"""The likeliest hypothesis is first. There is no search while `count` is 0."""

# A search begins above the first attitude sigma, in rad, and ends when all agree within the second.
_TOO_WIDE, _AGREED = 0.1, 0.03
_SIGMAS_COVERED = 3.0
# Each hypothesis's sigma, as a share of their spacing.
_OVERLAP = 0.6
_HOPELESS_COST = 60.0
# Linearisation errors make the likelihoods too sure of themselves, so costs count for this much.
_TRUST = 0.25
_POWER_ITERATIONS = 12


@p.kernel
def _attitude_variance(root: Array) -> float:
    return inner(root[0], root[0]) + inner(root[1], root[1]) + inner(root[2], root[2])


@p.kernel
def needs_search(state: Record) -> bool:
    return _attitude_variance(state.root) > _TOO_WIDE * _TOO_WIDE


@p.kernel
def _remaining(bank: Record) -> int:
    return int(clamp(bank.count, 1, HYPOTHESES))


@p.entry
def _restore(bus: Record, state: Record, hypothesis: Record) -> None:
    bus.solution = hypothesis.solution
    store_matrix(state.root, hypothesis.root)


@p.entry
def _save(bus: Record, state: Record, hypothesis: Record) -> None:
    hypothesis.solution = bus.solution
    store_matrix(hypothesis.root, state.root)


@p.entry
def _widest(root: Array, along: Array) -> float:
    """The attitude's largest sigma. It leaves in `along` the unit mix of the root's columns that gives it."""
    axis = unit((1.0, math.e, math.pi))
    for _ in range(_POWER_ITERATIONS):
        for j in range(6):
            along[j] = root[0, j] * axis[0] + root[1, j] * axis[1] + root[2, j] * axis[2]
        axis = unit((inner(root[0], along), inner(root[1], along), inner(root[2], along)))
    sigma = math.sqrt(inner(along, along))
    for j in range(6):
        along[j] /= sigma
    return sigma


@p.entry
def begin_search(bus: Record, state: Record, bank: Record, settings: Record) -> None:
    """Split the estimate along its least certain turn."""
    sigma = _widest(state.root, bank.along)
    matrix_vector(bank.shift, state.root, bank.along)
    spacing = 2.0 * min(_SIGMAS_COVERED, math.pi / sigma) / HYPOTHESES
    for i in range(6):
        for j in range(6):
            state.root[i, j] -= (1.0 - _OVERLAP * spacing) * bank.shift[i] * bank.along[j]
    for k in range(HYPOTHESES):
        # 0, 1, -1, 2, -2 and so on, so that the likeliest is first.
        sigmas = spacing * ((k + 1) // 2 if k % 2 else -(k // 2))
        for i in range(6):
            bank.moved[i] = sigmas * bank.shift[i]
        _save(bus, state, bank.held[k])
        apply_correction(bank.held[k].solution, bank.moved, settings.use_gyro)
        carry_root(bank.held[k].root, bank.moved)
        bank.held[k].cost = sigmas * sigmas
    bank.count = HYPOTHESES


@p.kernel
def _allow_for_curvature(state: Record) -> None:
    """Add to the noise the second-order part of the residual, a x (a x c) / 2."""
    seen, explained = state.measurement, 0.0
    for axis in range(3):
        for j in range(6):
            explained += dot(seen.rows[axis], (state.root[0, j], state.root[1, j], state.root[2, j])) ** 2
    for axis in range(3):
        seen.variance[axis] += 0.5 * explained * _attitude_variance(state.root)


@p.kernel
def _rank(bank: Record) -> None:
    """Put the likeliest first, and drop the hopeless."""
    held, kept = bank.held, 1
    for k in range(1, _remaining(bank)):
        if held[k].cost < held[0].cost or not math.isfinite(held[0].cost):
            bank.spare = held[0]
            held[0] = held[k]
            held[k] = bank.spare
    for k in range(1, _remaining(bank)):
        if held[k].cost - held[0].cost < _HOPELESS_COST:
            held[kept] = held[k]
            kept += 1
    bank.count = kept


@p.entry
def search_with(bus: Record, state: Record, bank: Record, settings: Record, reading: Record, observes: bool) -> None:
    """Put a reading through every hypothesis, and report what the likeliest made of it."""
    scratch = state.scratch
    for k in range(_remaining(bank)):
        _restore(bus, state, bank.held[k])
        predict(bus, state, settings, reading.time_ns)
        if observes:
            measure(bus, state, reading)
            _allow_for_curvature(state)
            status = correct(bus, state, settings)
            spread = scratch.variance[0] * scratch.variance[1] * scratch.variance[2]
            bank.held[k].cost += min(scratch.square, settings.gate * settings.gate) + math.log(spread)
            if k == 0:
                report(bus, state, reading, status)
        _save(bus, state, bank.held[k])
    _rank(bank)


@p.entry
def sum_up_search(bus: Record, state: Record, bank: Record, settings: Record, out: Record) -> None:
    """Leave the likeliest as the solution, and its covariance, widened by the others, in `out`.

    The search ends if they agree.
    """
    best, total, farthest = bank.held[0], 0.0, 0.0
    _restore(bus, state, best)
    pack_covariance(out.covariance, state.root)
    for k in range(_remaining(bank)):
        total += math.exp(0.5 * _TRUST * (best.cost - bank.held[k].cost))
    for k in range(1, _remaining(bank)):
        share = math.exp(0.5 * _TRUST * (best.cost - bank.held[k].cost)) / total
        apart = rotation_between(best.solution.q, bank.held[k].solution.q)
        farthest = max(farthest, dot(apart, apart))
        for i in range(3):
            for j in range(i + 1):
                out.covariance[i * (i + 1) // 2 + j] += share * apart[i] * apart[j]
    if _attitude_variance(state.root) + farthest < _AGREED * _AGREED:
        bank.count = 0
        for i in range(6):
            for j in range(6):
                state.root[i, j] *= settings.search_widening
