"""Which device was wrong, and when: the likeliest sequence of fault modes, by Viterbi's method.

Each mode keeps one filter, that of its likeliest history. At each epoch, that history either goes on
or gives way to the best of all, entering the mode now. Costs are chi-squares.
"""

import itertools
from typing import Final

import numpy as np

from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store, store_matrix
from flightsw.records import Array, Record, record
from ground.analysis.smoothing.kalman.forward import advance
from ground.analysis.smoothing.kalman.problem import Problem, Work

MODE = record(ignored="i8", loose="f8", restart="u1")
"""The mask of the devices that are wrong; how fast the gyro's error wanders; whether entering it starts afresh."""

_ONSET_COST: Final = 35.0
_LOOSER_COST: Final = 10.0
_RESTART_COST: Final = 70.0
# A filter that has just restarted has yet to pay for learning the bias, and would displace one that is paying.
_RESTART_GRACE: Final = 40.0
_LOOSE_COST: Final = 1.0  # for each epoch
_HOPELESS: Final = 300.0
_MOST_DEVICES: Final = 63
_MOST_PAIRED: Final = 5


def fault_modes(devices: int, levels: Array) -> Array:
    """The first has no fault. Some device is always believed, unless there is only one."""
    masks = [1 << i for i in range(min(devices, _MOST_DEVICES))]
    modes = [(mask, loose, 0) for mask in (0, *masks) for loose in (0.0, *levels)]
    if 2 < devices <= _MOST_PAIRED:
        modes += [(one | other, 0.0, 0) for one, other in itertools.combinations(masks, 2)]
    return np.array([*modes, (0, 0.0, 1)], MODE)


@kernel
def _entry_cost(old: Record, new: Record) -> float:
    """Infinite if two faults would begin at once."""
    fresh = new.ignored & ~old.ignored
    onsets = (fresh != 0) + (fresh & (fresh - 1) != 0) + (new.loose > 0.0 and old.loose == 0.0)
    if new.restart:
        return _RESTART_COST
    return np.inf if onsets > 1 else _ONSET_COST * onsets + _LOOSER_COST * (0.0 < old.loose < new.loose)


@entry
def _search(
    problem: Problem, edges: Array, modes: Array, costs: Array, x: Array, covariances: Array, came: Array, work: Work
) -> None:
    """`costs`, `x` and `covariances` have a row for each mode, one for the best so far, and one for a trial."""
    held, trial = len(modes), len(modes) + 1
    best = 0
    for epoch in range(len(edges) - 1):
        costs[held] = costs[best]
        store(x[held], x[best])
        store_matrix(covariances[held], covariances[best])
        for m in range(len(modes)):
            mode = modes[m]
            costs[trial] = costs[held] + _entry_cost(modes[best], mode)
            if m == best or (mode.restart and best == 0 and costs[0] < costs[held] + _ONSET_COST):
                costs[trial] = np.inf
            store(x[trial], x[held])
            store_matrix(covariances[trial], covariances[held])
            for slot in (m, trial):
                if not costs[slot] < costs[held] + _HOPELESS:
                    costs[slot] = np.inf
                    continue
                costs[slot] += _LOOSE_COST * (mode.loose > 0.0 or mode.restart != 0)
                for k in range(edges[epoch], edges[epoch + 1]):
                    restart = slot == trial and mode.restart != 0 and k == edges[epoch]
                    costs[slot] += advance(
                        problem, k, mode.loose, mode.ignored, restart, x[slot], covariances[slot], work
                    )
            came[epoch, m] = m
            if costs[trial] + _RESTART_GRACE * mode.restart < costs[m] or costs[m] != costs[m]:
                costs[m], came[epoch, m] = costs[trial], best
                store(x[m], x[trial])
                store_matrix(covariances[m], covariances[trial])
        for m in range(len(modes)):
            if costs[m] < costs[best]:
                best = m
    for epoch in range(len(edges) - 2, -1, -1):
        came[epoch, 0], best = best, came[epoch, best]


def likeliest_modes(problem: Problem, edges: Array, modes: Array, work: Work) -> Array:
    """One for each epoch. Epoch i has the samples from `edges[i]` up to the next edge."""
    slots, n = len(modes) + 2, len(problem.prior)
    costs, came = np.append(0.0, np.full(slots - 1, np.inf)), np.zeros((len(edges) - 1, len(modes)), np.int16)
    _search(problem, edges, modes, costs, np.zeros((slots, n + 1)), np.zeros((slots, n, n)), came, work)
    return np.asarray(modes[came[:, 0]])
