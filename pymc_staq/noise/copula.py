"""One model of dependence in time and clusters, which gives R, the correlation of residuals' signs, at every level τ.

The residuals' normal scores z are taken as a Gaussian process. Two of them with the correlation r both exceed
q = Φ⁻¹(τ) with a probability that Owen's T function gives, so their signs have the correlation

    1 − 2 T(q, √((1 − r) / (1 + r))) / (τ(1−τ)).

Real extremes often cluster more than that, since calm and wild spells alternate. For q > 0, 1[z > q] is the mean of
1[|z| > q] and an odd function of z. So the normal scores of the sizes |z| get a process of their own, and the even
half 1[|z| > q] / 2 takes its covariance from whichever of the two processes gives the larger.

References
----------
Owen, D. B. (1956). Tables for computing bivariate normal probabilities. The Annals of Mathematical Statistics, 27,
1075-1090.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_staq.noise.correlation import Correlation, Lagged, Line
from pymc_staq.noise.grid import Grid
from pymc_staq.noise.process import Component, Process
from pymc_staq.noise.whittle import LEAST_NUGGET, Whittle
from pymc_staq.problem.structure import Structure

_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 513)
"""The values of arcsin r at which Owen's function is tabulated. In that angle the covariance is nearly straight."""
NEGLIGIBLE_SUM = 0.01
"""The last lags are left out of R as far as their correlations sum to under this."""
MOST_DRAWS = 12
MOST_VALUES = 400_000
"""Caps on the draws of residuals that are used, and on draws × rows. In a long series the draws differ little."""


def normal_scores(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Φ⁻¹ of each value's weighted mid-rank. Equal values get one score."""
    _, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, weights)
    share = (np.cumsum(mass) - mass / 2) / mass.sum()
    least = 0.5 / len(values)  # A row of next to no weight must not get a wild score.
    return special.ndtri(np.clip(share, least, 1 - least))[position]


def exceedance_covariance(correlation: np.ndarray, share: float) -> np.ndarray:
    """The covariance of 1[z > q] between two standard normal values, where `share` of them exceed q."""
    slopes = np.tan(np.pi / 4 - _ANGLES / 2)  # √((1 − r) / (1 + r))
    table = share * (1 - share) - 2 * special.owens_t(special.ndtri(share), slopes)
    table[len(table) // 2] = 0.0  # Rounding must not correlate independent rows.
    return np.interp(np.arcsin(np.clip(correlation, -1, 1)), _ANGLES, table)


def sign_correlation(of_scores: np.ndarray, of_sizes: np.ndarray, tau: float) -> np.ndarray:
    """The correlation of the signs about the τ-quantile, from those of the normal scores and of their sizes."""
    share = min(tau, 1 - tau)
    covariance = exceedance_covariance(of_scores, share)
    if share < 0.5:  # The module's docstring derives this. At the median the even half is constant.
        even_half = (covariance + exceedance_covariance(-of_scores, share)) / 2
        covariance += np.maximum(exceedance_covariance(of_sizes, 2 * share) / 4 - even_half, 0.0)
    return np.minimum(covariance / (share * (1 - share)), 1.0)


def within_clusters(scores: np.ndarray, cluster: np.ndarray) -> Process:
    """The process for clusters without times: one correlation for all pairs in a cluster. `scores` is draw × row."""
    line = Line(cluster, 0)  # One cell for each cluster, so its only lag, 0, pairs the rows of a cluster.
    centred = scores - scores.mean(axis=1, keepdims=True)
    pairs = line.pair_sums(np.ones(len(cluster))).round().item()
    covariance = np.mean([line.pair_sums(draw) for draw in centred]) / max(pairs, 1)
    share = float(np.clip(covariance / (centred.var() or 1.0), 0, 1 - LEAST_NUGGET))
    return Process((Component(np.inf, variance=share),), nugget=1 - share)


@dataclass(frozen=True, eq=False)
class Copula:
    """The processes of the residuals' normal scores and of their sizes. Times count in the grid's bins."""

    grid: Grid
    scores: Process
    sizes: Process

    def _signs_at(self, lags: np.ndarray, tau: float, same_cluster: bool) -> np.ndarray:
        """The signs' correlation at `lags`, in bins, for two rows of one cluster or of different ones."""
        of_scores = self.scores.correlation(lags, same_cluster)
        return sign_correlation(of_scores, self.sizes.correlation(lags, same_cluster), tau)

    def _layer(self, index: int, by_lag: np.ndarray) -> tuple[Line, np.ndarray]:
        """The correlation `by_lag` without its negligible tail, and a `Line` of the grouping `index` that fits it."""
        remaining = np.cumsum(np.abs(by_lag[::-1]))[::-1] / self.grid.bins_in_a_step  # Each tail's sum, by steps.
        lags = int(np.flatnonzero(remaining > NEGLIGIBLE_SUM).max(initial=0))
        return Line.of(self.grid.bins, self.grid.groupings[index], lags), by_lag[: lags + 1]

    def _first_lags(self, tau: float, same_cluster: bool) -> Lagged:
        """The signs' correlation at one time and one step apart, or NaN where the rows have no such pairs."""
        ones = np.ones(len(self.grid.bins))
        steps = np.rint(self.grid.bins / self.grid.bins_in_a_step).astype(np.int64)
        pairs = [Line.of(steps, groups, lags=1).pair_sums(ones).round() for groups in self.grid.groupings]
        counts = pairs[0] if same_cluster else pairs[1] - pairs[0]  # 0 is within clusters, and 1 is all pairs.
        by_lag = self._signs_at(self.grid.bins_in_a_step * np.arange(2.0), tau, same_cluster)
        return Lagged(np.where(counts > 0, by_lag, np.nan), counts)

    def signs(self, tau: float) -> Correlation:
        """R at the level τ. In a panel it is a sum of two layers: within clusters (line 0), and all pairs (line 1)."""
        grid = self.grid
        within = self._signs_at(grid.lines[0].all_lags, tau, same_cluster=True)
        if grid.is_panel:
            between = self._signs_at(grid.lines[1].all_lags, tau, same_cluster=False)
            # The line for all rows counts a cluster's own pairs too.
            within -= self._signs_at(grid.lines[0].all_lags, tau, same_cluster=False)
            layers = [self._layer(0, within), self._layer(1, between)]
        else:
            layers = [self._layer(0, within)]
        return Correlation(
            step=grid.step,
            within=self._first_lags(tau, same_cluster=True),
            between=self._first_lags(tau, same_cluster=False) if grid.is_panel else None,
            layers=tuple(layers),
            cells_in_a_step=grid.bins_in_a_step,
        )


class CopulaEstimator:
    """Estimates copulas for rows with these times and clusters. Making it is most of the work."""

    def __init__(self, structure: Structure) -> None:
        self.grid = Grid.of(structure)
        self._whittle = None if structure.time is None else Whittle(self.grid)

    def process(self, scores: np.ndarray, sparing: bool = False) -> Process:
        """The process of normal scores, given as draw × row. `sparing` drops slow components that are barely seen."""
        if self._whittle is None:
            return within_clusters(scores, self.grid.groupings[0])
        return self._whittle.fit(scores, sparing)

    def estimate(self, residuals: np.ndarray, weights: np.ndarray) -> Copula:
        """The copula of residuals, given as draw × row."""
        draws = np.clip(MOST_VALUES // len(weights), 2, MOST_DRAWS)
        thinned = residuals[:: math.ceil(len(residuals) / draws)]
        scores = np.array([normal_scores(draw, weights) for draw in thinned])
        sizes = np.array([normal_scores(np.abs(draw), weights) for draw in scores])
        return Copula(self.grid, self.process(scores, sparing=True), self.process(sizes, sparing=True))
