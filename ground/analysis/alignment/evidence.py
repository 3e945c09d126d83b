"""What the data say about the width of a prior: the launch shock, and priors that were too narrow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from flightsw.records import Array
from ground.analysis.alignment.fit import Gaussian
from ground.analysis.alignment.parameters import MOUNTS, Parameters

# Sigmas are searched over this many decades either side of the prior's.
_DECADES = 8
_RATIOS = np.logspace(-_DECADES, _DECADES, 500 * _DECADES + 1)
# A prior is widened if that lowers the chi-square by this much: chance does so about once in 2,000.
_REFUTED = 11.0
# Two explanations whose chi-squares are this close cannot be told apart.
_TIE = 2.0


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
        """The sigmas whose cost is within `rise` of the best, to half a percent."""
        sigmas = self._candidates(least)
        costs = self.cost(sigmas)
        near = sigmas[costs <= costs.min() + rise]
        return float(near[0]), float(near[-1])


@dataclass(frozen=True)
class Widened:
    """The prior `sigma` of each parameter, the posterior that it gives, and by what factor each `widened` one grew."""

    sigma: Array
    posterior: Gaussian
    widened: dict[str, float]


def widen_priors(parameters: Parameters, solve: Callable[[Array], Gaussian]) -> Widened:
    """A prior that the data refute would drag the answer back, so it gives way to the likeliest one.

    One wrong prior makes the others look wrong too, so they are widened singly, the best explanation first.
    """
    sigma, suspects = parameters.prior_sigma(), _suspects(parameters)
    widened: dict[str, float] = {}
    while True:
        posterior, gains, likeliest = solve(sigma), {}, {}
        for name, members in suspects.items():
            stated = sigma[members][0]
            evidence = Evidence.of(posterior, np.eye(parameters.size)[members], stated)
            likeliest[name] = evidence.best(stated)
            gains[name] = float(evidence.cost(stated) - evidence.cost(likeliest[name]))
        if (most := max(gains.values(), default=0.0)) < _REFUTED:
            return Widened(sigma, posterior, widened)
        # Gains can be so large that rounding exceeds the tie.
        culprit = next(name for name, gain in gains.items() if gain >= most * (1 - 1e-9) - _TIE)
        chosen = suspects[culprit]
        widened[culprit] = float(likeliest[culprit] / sigma[chosen][0])
        sigma[chosen] = likeliest[culprit]
        suspects = {name: members & ~chosen for name, members in suspects.items() if (members & ~chosen).any()}


def _suspects(parameters: Parameters) -> dict[str, Array]:
    """Sets of parameters that share a prior, in the order in which they are blamed when the data cannot choose."""
    everything = np.arange(parameters.size)
    singly = sorted(parameters.sensors, key=lambda name: name == parameters.reference)
    suspects = {
        f"the mount of {name}": np.isin(everything, parameters.columns(name, "misalignment"))
        for name in singly
        if parameters.blocks[name, "misalignment"].family == MOUNTS
    }
    for block in parameters.blocks.values():
        if block.family:
            suspects.setdefault(block.family, np.zeros(parameters.size, bool))[block.at] = True
    return suspects
