"""How a filter starts, with what the one before it had learned of the calibrations.

A fault may have spoiled the latest estimates, so a start takes the older of two copies, with wider sigmas. It uses
them up: a filter that fails again before it has made new ones starts from the scenario's values.
"""

import math

import numpy as np

from flightsw import plugin as p
from flightsw.estimators.attitude.augmented.measure import attitude_variance
from flightsw.estimators.attitude.augmented.states import CORE
from flightsw.kernels.linalg import cholesky, clamp, fill, set_diagonal
from flightsw.kernels.rows import row_product
from flightsw.kernels.vector import dot
from flightsw.records import Record

_OLDER, _NEWER = 0, 1
_INTERVAL_NS = 300_000_000_000
# The copies have no correlations, and the fault may be older than they are.
_WIDENING = 4.0
# A first attitude comes from readings that share the calibration's error, which its covariance cannot say.
_FIRST_WIDENING = 1.5


@p.kernel
def _kept(bus: Record, state: Record, settings: Record) -> tuple[int, int]:
    """How many of the states are the sensors', and how many are kept: those and the drivers."""
    room = min(p.shape(bus.learned.values)[1], p.shape(state.root)[0]) - CORE
    shared = int(clamp(settings.shared, 0, room))
    return shared, shared + (3 if settings.drivers >= 0 else 0)


@p.kernel
def _place(settings: Record, shared: int, index: int) -> int:
    return index if index < shared or settings.use_gyro else index + 3


@p.entry
def start(bus: Record, state: Record, settings: Record) -> None:
    root, solution, learned, n = state.root, bus.solution, bus.learned, p.shape(state.root)[0]
    set_diagonal(root, 0.0)
    fill(state.values, 0.0)
    shared, kept = _kept(bus, state, settings)
    for i in range(n - CORE):
        root[i, i] = settings.sigmas[i]
    for i in range(kept):
        place = _place(settings, shared, i)
        if learned.sigmas[_OLDER, place] > 0.0:
            state.values[i] = learned.values[_OLDER, place]
            root[i, i] = min(root[i, i], _WIDENING * learned.sigmas[_OLDER, place])
        learned.sigmas[_OLDER, place] = learned.sigmas[_NEWER, place] = 0.0
    learned.time_ns = bus.time_ns
    rate_sigma = p.first_bias_sigma(bus, settings.first_sigma)
    if not settings.use_gyro:
        # Acquisition leaves the rate at zero, and another estimator hands over its own.
        rate_sigma = settings.rate_sigma if dot(solution.rate, solution.rate) > 0.0 else settings.first_sigma
    for i in range(3):
        root[n - CORE + i, n - CORE + i] = rate_sigma
        for j in range(i + 1):
            root[n - 3 + i, n - 3 + j] = _FIRST_WIDENING**2 * solution.covariance[i * (i + 1) // 2 + j]
    if cholesky(root[n - 3 :, n - 3 :]) != p.OK:
        set_diagonal(root, np.nan)
    if not settings.use_gyro:
        fill(solution.bias, 0.0)
    state.refused, state.settled_variance = 0, attitude_variance(root)


@p.entry
def keep_learned(bus: Record, state: Record, settings: Record) -> None:
    learned = bus.learned
    if state.refused or bus.set_aside or 0 <= bus.time_ns - learned.time_ns < _INTERVAL_NS:
        return
    learned.time_ns = bus.time_ns
    shared, kept = _kept(bus, state, settings)
    for i in range(kept):
        place = _place(settings, shared, i)
        learned.values[_OLDER, place], learned.sigmas[_OLDER, place] = (
            learned.values[_NEWER, place],
            learned.sigmas[_NEWER, place],
        )
        learned.values[_NEWER, place] = state.values[i]
        learned.sigmas[_NEWER, place] = math.sqrt(row_product(state.root, i, state.root, i))
