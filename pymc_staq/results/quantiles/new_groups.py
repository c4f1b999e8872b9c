"""The effects of groups that ``re`` never saw, drawn from the law of the groups that it did.

A *part* is a block of a term's coefficients β, with the prior variance ζ². *Pooled* draws are those of all chains.
A term's `transform` takes its β to the coefficients of its basis. *Own terms* are PyMC terms that a user added.

References
----------
Searle, S. R., Casella, G. and McCulloch, C. E. (1992). Variance Components. Wiley.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.support import robust
from pymc_staq.support.levels import middle_level
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Factor, Values, is_present
from pymc_staq.terms.design import PlacedPart

STREAMS = 2**20
"""The number of places at which a group's draws may start in one fixed sequence of normal numbers."""
STRIDE = 7919
"""The streams of one group's coefficients start this far apart."""
FITTED = -1
"""The stream of a row whose group was fitted."""
CLIP_AT_SPREADS = 3
"""Residuals are clipped this many robust spreads from their median, so that a few wild ones cannot set a variance."""
PRIOR_GROUPS = 2
"""A correlation between intercepts and slopes is estimated as if so many more groups had shown none."""
MAKE_UP_RATE = 3
"""A shortfall in the groups' variance is made up in full once a third of their effects' mean square is uncertainty."""


def _partial_residuals(posterior: Posterior, tau: float, beta: np.ndarray, group_term: Term) -> np.ndarray:
    """The response less all terms but `group_term`, at `beta`: centred on its median, and clipped against outliers."""
    problem = posterior.problem
    residuals = problem.y.copy()
    for term, place in problem.design.placed_terms():
        if term is not group_term:
            coefficients = beta[place] if term.transform is None else term.transform @ beta[place]
            residuals -= term.basis(term.read(problem.frame)) @ coefficients
    if posterior.own_terms:
        residuals -= posterior.own_terms[tau].mean(axis=(0, 1))

    residuals -= robust.quantile(residuals, 0.5, problem.weights)
    bound = CLIP_AT_SPREADS * robust.spread(residuals, problem.weights)
    return np.clip(residuals, -bound, bound)


def _variance_between_groups(posterior: Posterior, tau: float, beta: np.ndarray, group_term: Term) -> float:
    """Estimate the variance between the groups' partial residuals, by the one-way analysis of variance.

    With k groups of sizes nᵢ and N rows in all, the estimate is (SSB − (k − 1) MSW) / (N − Σnᵢ² / N), where SSB is the
    sum of squares between the groups and MSW the mean square within them (Searle et al. 1992). It may be negative.
    """
    weights = posterior.problem.weights
    residuals = _partial_residuals(posterior, tau, beta, group_term)
    membership = group_term.basis(group_term.read(posterior.problem.frame))  # Row × group, 0 or 1.
    weights = weights * membership.sum(axis=1)  # A row may lack its group.
    sizes = weights @ membership
    groups = len(sizes)
    total = weights.sum()
    if total <= groups:  # MSW has no degrees of freedom.
        return 0.0

    means = (weights * residuals) @ membership / sizes
    grand_mean = sizes @ means / total
    mean_square_within = weights @ (residuals - membership @ means) ** 2 / (total - groups)
    squares_between = sizes @ (means - grand_mean) ** 2
    return (squares_between - (groups - 1) * mean_square_within) / (total - sizes @ sizes / total)


@dataclass(frozen=True, eq=False)
class NewGroups:
    """One part's unseen groups among some rows: those of an ``re`` term, or of a ``te`` with its factor.

    A group's effects are normal, and its name alone decides their standard normal draws. So its rows share them,
    whichever other rows are asked for, and each call repeats them.
    """

    posterior: Posterior
    part: int
    """The position of the term's part among the design's parts."""
    stream: np.ndarray
    """For each row, where its group's draws start in the fixed sequence of normal numbers, or else `FITTED`."""
    design: np.ndarray
    """Row × coefficient: what multiplies the group's coefficients. For random intercepts it is a column of ones."""

    def is_unseen(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Whether each of the rows, by default all, is in an unseen group."""
        return self.stream[rows] != FITTED

    @cached_property
    def _normals(self) -> np.ndarray:
        """The fixed sequence, long enough for the last stream to serve any level's draws."""
        sizes = [self.posterior.chains_and_draws(tau) for tau in self.posterior.quantiles]
        most_draws = max(chains * draws for chains, draws in sizes)
        return np.random.default_rng(0).standard_normal(STREAMS + most_draws)

    def spread(self, tau: float) -> np.ndarray:
        """The standard deviation between groups, for each pooled draw.

        At an outer level a small group has hardly a row beyond its quantile, and ζ falls short of the truth. So the
        less the level's fit knows of the groups, the more their mean residuals make up for it. The variance is
        ζ² + min(3u, 1) · max(v − E ζ², 0), where v is the estimate from the residuals, and u = Σ Var βⱼ / Σ E βⱼ² over
        the fitted groups' effects. Slopes and curves have ζ² alone.
        """
        posterior = self.posterior
        placed = posterior.problem.design.parts[self.part]
        variances = posterior.group_variances(tau)[:, self.part]
        if placed.part.name != "random":  # "random" names the intercepts of ``re``.
            return np.sqrt(variances)
        beta = posterior.pooled(tau, "beta")

        effects = beta[:, placed.columns]
        uncertain_share = effects.var(axis=0).sum() / (effects**2).mean(axis=0).sum()
        from_residuals = _variance_between_groups(posterior, tau, beta.mean(axis=0), placed.term)
        shortfall = max(from_residuals - variances.mean(), 0)
        return np.sqrt(variances + min(MAKE_UP_RATE * uncertain_share, 1) * shortfall)

    def add_effects(self, eta: np.ndarray, rows: slice | np.ndarray, spread: np.ndarray) -> None:
        """Add the unseen groups' effects in place to `eta`, `rows` × pooled draw. `spread` is from `self.spread`."""
        unseen = np.flatnonzero(self.is_unseen(rows))
        streams = sliding_window_view(self._normals, len(spread))  # Start × pooled draw.
        for index, column in enumerate(self.design[rows][unseen].T):
            starts = (self.stream[rows][unseen] + index * STRIDE) % STREAMS
            eta[unseen] += column[:, None] * streams[starts] * spread


def _streams(term: Term, part: str, frame: pd.DataFrame) -> np.ndarray:
    """Where each row's draws start: a hash of the term, part and group. Unlike Python's, pandas' hash never varies."""
    names = np.full(len(frame), term.label if part == "random" else f"{term.label}:{part}", dtype=object)
    for covariate in term.covariates:
        if not isinstance(covariate, Factor):
            continue
        codes, distinct = columns.factorize(covariate.expression.evaluate(frame))
        names += np.array([f"\n{value}" for value in distinct], dtype=object)[codes]
    return (pd.util.hash_array(names) % STREAMS).astype(np.int64)


def variance(new_groups: list[NewGroups], tau: float, rows: int) -> np.ndarray:
    """The variance that unseen groups' effects add to each row's `tau`-quantile. `rows` is the number of rows."""
    total = np.zeros(rows)
    for groups in new_groups:
        total += np.sum(groups.design**2, axis=1) * np.mean(groups.spread(tau) ** 2)
    return total


def _correlation(intercepts: np.ndarray, slopes: np.ndarray) -> float:
    """The correlation between groups' intercepts and slopes, from their draws as draw × group.

    The prior has none, and shrinks each kind of effect by its reliability r: its means' share of its mean square. So
    the standardised means' products average ρ r₁ r₂. With few groups, the estimate leans towards zero.
    """
    means = [draws.mean(axis=0) / np.sqrt(np.mean(draws**2)) for draws in (intercepts, slopes)]
    information = len(means[0]) * np.mean(means[0] ** 2) * np.mean(means[1] ** 2)
    return float(np.clip(means[0] @ means[1] / (information + PRIOR_GROUPS), -1, 1))


def _with_correlations(new_groups: list[NewGroups]) -> list[NewGroups]:
    """Let a new group's slopes follow its intercept, as the fitted groups' do at the level nearest the median.

    A slope is then ρ times the intercept, in standard units, and √(1 − ρ²) times a draw of its own.
    """
    result = list(new_groups)
    for i, j in itertools.permutations(range(len(new_groups)), 2):
        posterior = new_groups[i].posterior
        of_intercepts, of_slopes = (posterior.problem.design.parts[new_groups[k].part] for k in (i, j))
        if not _are_intercepts_and_slopes(of_intercepts, of_slopes):
            continue
        tau = posterior.quantiles[middle_level(posterior.quantiles)]
        beta = posterior.pooled(tau, "beta")
        rho = _correlation(beta[:, of_intercepts.columns], beta[:, of_slopes.columns])
        ratio = np.sqrt(np.mean(result[j].spread(tau) ** 2) / np.mean(result[i].spread(tau) ** 2))
        # The slope's share that follows the intercept must use the intercept's draws, so it joins that design.
        result[i] = replace(result[i], design=result[i].design + rho * ratio * result[j].design)
        result[j] = replace(result[j], design=np.sqrt(1 - rho**2) * result[j].design)
    return result


def _are_intercepts_and_slopes(first: PlacedPart, second: PlacedPart) -> bool:
    """Whether the parts are ``re(g)`` and the lines of ``te(x, g)``, with a coefficient for each of the same groups."""
    if (first.part.name, second.part.name) != ("random", "linear") or first.part.size != second.part.size:
        return False
    factor_of_re, factor_of_te = first.term.covariates[0], second.term.covariates[1]
    return factor_of_re.expression.label == factor_of_te.expression.label


def find(posterior: Posterior, frame: pd.DataFrame, values_by_term: list[Values]) -> list[NewGroups]:
    """Find the unseen groups of each part in `frame`, whose rows the terms encode as `values_by_term`."""
    design = posterior.problem.design
    new_groups = []
    for part, placed in enumerate(design.parts):
        term = placed.term
        values = values_by_term[design.terms.index(term)]
        is_unseen = np.zeros(len(frame), dtype=bool)
        for covariate, codes in zip(term.covariates, values, strict=True):
            # An open factor's levels are a sample of groups. One that was not fitted has a negative code.
            if isinstance(covariate, Factor) and covariate.open:
                is_unseen |= (codes < 0) & is_present(values)  # A missing value has a negative code too.
        if is_unseen.any():
            stream = np.full(len(frame), FITTED)
            stream[is_unseen] = _streams(term, placed.part.name, frame[is_unseen])
            on_unseen = term.new_group_designs([x[is_unseen] for x in values])[term.parts.index(placed.part)]
            part_design = np.zeros((len(frame), on_unseen.shape[1]))
            part_design[is_unseen] = on_unseen
            new_groups.append(NewGroups(posterior, part=part, stream=stream, design=part_design))
    return _with_correlations(new_groups)
