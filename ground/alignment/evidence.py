"""What the data say about the width of a prior: the launch shock, and priors that were too narrow."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from flightsw.records import Array
from ground.alignment.fit import Gaussian

# Sigmas are searched over this many decades either side of the prior's.
_DECADES = 10
_RATIOS = np.logspace(-_DECADES, _DECADES, 200 * _DECADES + 1)


@dataclass(frozen=True)
class Evidence:
    """The likelihood of the sigma of some parameters, from their posterior under a zero-mean prior of `sigma` each.

    Along each principal axis, `means` are in that sigma, and `left` is the share of the prior variance that is left.
    """

    sigma: float
    means: Array
    left: Array

    @classmethod
    def of(cls, posterior: Gaussian, basis: Array, sigma: float) -> "Evidence":
        """`basis` has orthonormal rows, which pick the parameters or combinations of them."""
        axes, spreads, _ = np.linalg.svd(basis @ posterior.root / sigma, full_matrices=False)
        return cls(sigma, axes.T @ basis @ posterior.mean / sigma, np.minimum(spreads**2, 1.0))

    def cost(self, sigmas: Array | float) -> Array:
        """Minus twice the log likelihood of the prior-free estimate. Axes with no information drop out."""
        ratio = np.square(np.asarray(sigmas) / self.sigma)[..., None]
        variance = ratio * (1 - self.left) + self.left
        return np.asarray((self.means**2 * (1 - ratio) / variance + np.log(variance)).sum(axis=-1))

    def _candidates(self, least: float) -> Array:
        return np.unique(np.clip(self.sigma * _RATIOS, least, None))

    def best(self, least: float) -> float:
        """The likeliest sigma that is at least `least`."""
        sigmas = self._candidates(least)
        at = int(np.argmin(self.cost(sigmas)))
        if at in (0, len(sigmas) - 1):
            return float(sigmas[at])
        bounds = sigmas[at - 1], sigmas[at + 1]
        return float(minimize_scalar(self.cost, bounds=bounds, options={"xatol": 1e-6 * sigmas[at]}).x)

    def interval(self, least: float, rise: float) -> tuple[float, float]:
        """The sigmas whose cost is within `rise` of the best, to about a percent."""
        sigmas = self._candidates(least)
        costs = self.cost(sigmas)
        near = sigmas[costs <= costs.min() + rise]
        return float(near[0]), float(near[-1])
