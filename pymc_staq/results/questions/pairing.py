"""The difference between two levels' answers.

The levels' chains are independent, but their estimates are not, since they come from the same rows. For independent
rows and τ₁ < τ₂, any one linear combination's two estimates have the correlation of the residuals' signs,

    ρ = √(τ₁(1 − τ₂) / (τ₂(1 − τ₁)))

(Koenker 2005, section 3.2). So each answer's draws are sorted, and paired by their ranks under a Gaussian copula with
that ρ. Each level keeps its own posterior, with its skew and its spike at zero.

References
----------
Koenker, R. (2005). Quantile Regression. Cambridge University Press.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.rows import PredictionRows

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def independent_correlation(low: float, high: float) -> float:
    """The correlation between the estimates at two levels, if the rows are independent."""
    return math.sqrt(low * (1 - high) / (high * (1 - low)))


def partner_ranks(count: int, correlation: float) -> np.ndarray:
    """For the ranks 0, 1, ... of one normal variable, the ranks of another that has this correlation with it.

    The points are a golden-ratio lattice. It repeats from call to call, and is more even than random ones.
    """
    ranks = np.arange(count)
    first = special.ndtri((ranks + 0.5) / count)
    apart = special.ndtri((ranks + 0.5) * _GOLDEN_RATIO % 1)
    second = correlation * first + math.sqrt(1 - correlation**2) * apart
    return np.argsort(np.argsort(second))


def _sorted(draws: np.ndarray, count: int) -> np.ndarray:
    """Each row's draws in order. After an interrupt a level may have more than `count`, which are thinned evenly."""
    draws.sort(axis=1)
    if draws.shape[1] == count:
        return draws
    return draws[:, ((np.arange(count) + 0.5) * draws.shape[1] / count).astype(int)]


class Pairing:
    """Pairs the draws of any two of a fit's levels."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._ranks: dict[tuple[float, float], np.ndarray] = {}

    @cached_property
    def _summed_signs(self) -> list[dict[float, np.ndarray]]:
        """Each level's residual signs, summed within the clusters, and within √n stretches of the n times."""
        posterior = self._posterior
        problem = posterior.problem
        structure = problem.structure
        groupings = []
        if structure.cluster is not None:
            groupings.append(structure.cluster)
        if structure.time is not None:
            times, ranks = np.unique(structure.time, return_inverse=True)
            groupings.append(ranks // math.isqrt(len(times)))
        if not groupings:
            return []

        is_under = problem.y[:, None] < PredictionRows(posterior, None).means()
        shares = problem.weights @ is_under / problem.weights.sum()
        signs = dict(zip(posterior.quantiles, (is_under - shares).T * problem.weights, strict=True))
        return [{tau: np.bincount(groups, sign) for tau, sign in signs.items()} for groups in groupings]

    def correlation(self, low: float, high: float) -> float:
        """The correlation to pair by. The lower it is, the wider is the difference's interval.

        Under `time` or `cluster`, a covariate that changes from row to row still has the independent rows' ρ, while a
        slow one has that of the signs' sums. Spells of large noise push two far levels apart, and make it negative. The
        least of these is taken.
        """
        candidates = [independent_correlation(low, high)]
        for sums in self._summed_signs:
            size = np.linalg.norm(sums[low]) * np.linalg.norm(sums[high])
            if size > 0:
                candidates.append(max(float(sums[low] @ sums[high] / size), -1.0))
        return min(candidates)

    def difference(self, tau: float, draws: np.ndarray, versus: float, reference: np.ndarray) -> np.ndarray:
        """Draws of the answers at `tau` minus those at `versus`. Both arrays are answer × draw, and get reordered."""
        if tau == versus:
            return draws - draws
        if tau < versus:
            return -self.difference(versus, reference, tau, draws)
        count = min(draws.shape[1], reference.shape[1])
        if (versus, tau) not in self._ranks:
            self._ranks[versus, tau] = partner_ranks(count, self.correlation(versus, tau))
        return _sorted(draws, count)[:, self._ranks[versus, tau]] - _sorted(reference, count)
