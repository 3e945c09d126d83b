"""The covariance constraint: the weight at which the residuals are as large as the noise says."""

import math
from collections.abc import Callable
from typing import Final

_DECADE: Final = math.log(10)
_TOLERANCE: Final = 1e-3  # in the logarithm of the weight


def constrained_weight(
    ratio_at: Callable[[float], float], start: float, lowest: float, highest: float
) -> tuple[float, bool]:
    """The weight at which `ratio_at`, which rises with it, is 1, and True; or the nearer limit, and False."""
    from scipy.optimize import brentq

    known: dict[float, float] = {}

    def excess(logarithm: float) -> float:
        # An iterative fit need not give the same ratio twice, and the bracket must keep its signs.
        if logarithm not in known:
            known[logarithm] = ratio_at(math.exp(logarithm)) - 1
        return known[logarithm]

    bottom, top = math.log(lowest), math.log(highest)
    here = min(max(math.log(start), bottom), top)
    too_stiff = excess(here) > 0
    while here != (bottom if too_stiff else top):
        before, here = here, max(here - _DECADE, bottom) if too_stiff else min(here + _DECADE, top)
        if (excess(here) > 0) != too_stiff:
            return math.exp(brentq(excess, before, here, xtol=_TOLERANCE)), True
    return (lowest if too_stiff else highest), False
