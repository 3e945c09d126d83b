"""Where a fit with no gyro has only one direction to go by.

The turn about that direction then rests on the model alone. A real body's acceleration is not white, and the fit can
trade that turn against its rate, so it may be tens of degrees off while its sigma says one.
"""

from collections.abc import Iterator
from typing import Final

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.analysis.screening.readings import lengths
from ground.analysis.screening.signs import covered, runs
from ground.analysis.smoothing.arc import Arc
from ground.analysis.verdict import Finding

_LEAST_SPREAD: Final = 0.03  # rad, of the directions about their mean
_MOST_BINS: Final = 20_000
_READINGS: Final = 3  # of the slowest sensor, to each side
_TEXT: Final = (
    "only one direction is measured, and with no gyro the turn about it rests on the model: "
    "give spacecraft.inertia if the body turns freely"
)


def one_vector_findings(arc: Arc, used: Array, reach: float) -> Iterator[Finding]:
    """The fit remembers readings for `reach` seconds to each side."""
    sensor, references = arc.readings["sensor"], arc.readings["reference"]
    time_ns = np.repeat(arc.time_ns, arc.samples["stop"] - arc.samples["first"])
    intervals = [np.diff(time_ns[sensor == index]) for index in range(len(arc.sensors))]
    slowest_ns = max((np.median(own) for own in intervals if len(own)), default=0)
    reach_ns = min(max(reach * NANOSECONDS, _READINGS * slowest_ns), arc.duration * NANOSECONDS)

    firsts = np.arange(0, len(sensor), len(sensor) // _MOST_BINS + 1)
    whole = arc.sensors["gives_attitude"][sensor] > 0
    weights = np.divide(used, lengths(references) ** 2, out=np.zeros(len(used)), where=~whole)
    totals = np.zeros((len(firsts) + 1, 3, 3))
    for i, j in np.ndindex(3, 3):
        terms = weights * references[:, i] * references[:, j] + (used & whole) * (i == j)
        totals[1:, i, j] = np.cumsum(np.add.reduceat(terms, firsts))
    bins_ns = time_ns[firsts]
    first, stop = np.searchsorted(bins_ns, bins_ns - reach_ns), np.searchsorted(bins_ns, bins_ns + reach_ns, "right")
    spreads = np.linalg.eigvalsh(totals[stop] - totals[first])
    alone = spreads[:, 1] <= _LEAST_SPREAD**2 * spreads[:, 2]
    for begin, end in runs(covered(np.column_stack([first, stop])[alone], len(firsts))):
        ends = np.append(bins_ns, arc.time_ns[-1])[[begin, end]] / NANOSECONDS
        yield Finding("one-vector", float(ends[0]), float(ends[1]), _TEXT)
