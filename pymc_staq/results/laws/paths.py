"""*Paths*, or joint draws of the rows' normal scores Φ⁻¹(F(y)): a Gaussian copula, and the fit's own error.

A `ScoreLaw` says what is known of the scores. The fit's error is already in each row's margin, so it is not added to a
path. It takes the place of a share of the path's variance, and only ties the rows together. It has two parts:

- the error of the coefficients, which rows with like covariates share;
- the error of the noise's distribution function, which all rows share. Each path gets its own such function, by the
  Bayesian bootstrap (Rubin 1981). That gives a level τ the variance τ(1−τ) / n, also far from the fitted levels.

Both leave each row's margin exactly as it was.

References
----------
Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9, 130–134.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.laws.noise_law import thinned_draws
from pymc_staq.results.quantiles.rows import CELLS

MOST_PATHS = 10_000
"""No more paths are drawn at once, since each has a weight for each of the fit's draws."""

_EDGES = special.ndtr(np.r_[-np.inf, np.linspace(-4, 4, 33), np.inf])
"""The cells of probability among which the Bayesian bootstrap shares the rows out."""
_SLOPE_STEP = 0.5
"""A row's spread at a level is measured between the normal scores this far to either side."""
_NEAREST_TO_CERTAIN = 1e-12


class ScoreLaw(Protocol):
    """The joint normal law of the complete rows' normal scores."""

    @property
    def mean(self) -> np.ndarray:
        """Each row's mean."""

    @property
    def sd(self) -> np.ndarray:
        """Each row's standard deviation, which is positive."""

    def deviations(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draw `size` paths, a chunk of rows at a time and in any order of the rows.

        Each chunk gives its rows' places among the complete rows, and (score − mean) / sd as row × path. If the rows
        have no joint law, this raises a ValueError that says why.
        """


@dataclass(frozen=True)
class Independent:
    """The scores of rows of which only the covariates are known."""

    rows: int

    @property
    def mean(self) -> np.ndarray:
        return np.zeros(self.rows)

    @property
    def sd(self) -> np.ndarray:
        return np.ones(self.rows)

    def deviations(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        length = max(CELLS // size, 1)
        for start in range(0, self.rows, length):
            places = np.arange(start, min(start + length, self.rows))
            yield places, rng.standard_normal((len(places), size))


class _CoefficientError:
    """Each path's error in the fitted quantiles, in normal scores.

    It is a random sum of the centred draws, so it is exactly normal, and has their covariance between rows. All levels'
    draws enter one sum, so a path's quantiles move together.
    """

    def __init__(self, margins: Margins, size: int, rng: np.random.Generator) -> None:
        self._margins = margins
        self._draws = thinned_draws(margins.rows, unseen_groups=True)
        law = margins.law
        # `independent_share` is the effective number of rows over their number.
        # The bootstrap of `_ShapeError` already gives the rows' mean quantile that share of its variance.
        # Taking this from the draws scales that mean, `mean_draws`, by √(1 − share), and so leaves only the rest.
        self._counted = (1 - np.sqrt(1 - law.independent_share)) * law.mean_draws
        self._weights = rng.standard_normal((law.mean_draws.size, size))

    def mixed_into(self, deviations: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Standard normal `deviations`, row × path, with the fit's share of their variance replaced by its error."""
        level_scores = special.ndtri(self._margins.law.rule.levels)
        mixed = np.empty_like(deviations)
        for run, eta in self._draws.blocks(places):
            scores = np.broadcast_to(level_scores, eta.shape[:2])
            above = self._margins.on_scale_of_eta(scores + _SLOPE_STEP, places[run])
            below = self._margins.on_scale_of_eta(scores - _SLOPE_STEP, places[run])
            eta -= self._counted
            eta -= eta.mean(axis=2, keepdims=True)
            eta *= (2 * _SLOPE_STEP / (above - below))[:, :, None]  # From the fitted scale to normal scores.

            # Row × (level, draw), scaled so that a row's sum of squares is its error's variance.
            loadings = eta.reshape(len(eta), -1) / np.sqrt(len(self._weights))
            share = np.vecdot(loadings, loadings)[:, None]
            loadings /= np.sqrt(np.maximum(share, 1))  # The fit's share is at most the whole variance.
            mixed[run] = np.sqrt(np.maximum(1 - share, 0)) * deviations[run] + loadings @ self._weights
        return mixed


class _ShapeError:
    """Each path's own distribution function of the scores, whose mean over the paths is the standard normal one."""

    def __init__(self, rows: float, size: int, rng: np.random.Generator) -> None:
        cumulative = np.cumsum(rng.dirichlet(rows * np.diff(_EDGES), size), axis=1)
        # Path k's distribution function is shifted to run from k to k + 1, so one `np.interp` inverts them all.
        self._offsets = np.arange(size)[:, None]
        self._drawn = (np.c_[np.zeros(size), np.minimum(cumulative, 1)] + self._offsets).ravel()
        self._nominal = np.tile(_EDGES, size)

    def applied_to(self, deviations: np.ndarray) -> np.ndarray:
        """Turn standard normal `deviations`, which are row × path, into draws from their paths' laws."""
        uniform = special.ndtr(deviations.T) + self._offsets
        uniform = np.interp(uniform, self._drawn, self._nominal)
        return special.ndtri(np.clip(uniform, _NEAREST_TO_CERTAIN, 1 - _NEAREST_TO_CERTAIN)).T


def score_paths(
    margins: Margins, scores: ScoreLaw, size: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Draw `size` paths in chunks. Each gives its rows' places, and their normal scores as row × path."""
    coefficient_error = _CoefficientError(margins, size, rng)
    shape_error = _ShapeError(rows=margins.law.posterior.problem.weights.sum(), size=size, rng=rng)
    mean = scores.mean[:, None]
    sd = scores.sd[:, None]
    for places, deviations in scores.deviations(size, rng):
        deviations = shape_error.applied_to(coefficient_error.mixed_into(deviations, places))
        yield places, mean[places] + sd[places] * deviations
