"""The rows that a fit is checked on, with its quantiles there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_staq.data import columns, frames
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.noise import correlation
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import structure_of
from pymc_staq.problem.structure import Structure
from pymc_staq.results.checks import dependence
from pymc_staq.results.quantiles.fitted_quantiles import observed
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import grid
from pymc_staq.results.questions.averaging import Groups, fitted_table, weights_of
from pymc_staq.terms.covariates import Covariate, Numeric
from pymc_staq.terms.missing import Indicator

MOST_ROWS = 30_000
"""A larger table is checked on a random sample, which shows any misfit that is large enough to matter."""
DRAWS = 100
"""How many draws give the quantiles' standard deviations."""
ROUNDING = 1e-9
"""A response within this share of its spread from a quantile is equal to it."""


def _sample(count: int) -> np.ndarray:
    if count <= MOST_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_ROWS, replace=False))


def _structure_of_others(posterior: Posterior, table: pd.DataFrame) -> Structure:
    """The times and clusters of held-out rows. If they lack those, or have just one, their order stands for time."""
    problem = posterior.problem
    names = [name for name in (problem.time, problem.cluster) if name is not None]
    if all(frames.has_column(table, name) for name in names):
        selected = columns.select(table, names)
        if selected.notna().all(axis=None) and (selected.nunique() > 1).all():
            return structure_of(selected, problem.time, problem.cluster)
    return Structure(time=np.arange(len(table), dtype=float))


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedRows:
    """Complete rows, with their responses. Arrays with two axes are row × level."""

    posterior: Posterior
    frame: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray
    structure: Structure
    quantiles: np.ndarray
    """The posterior means, before any jittering is undone."""
    sd: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior, data: pd.DataFrame | None) -> "CheckedRows":
        """Take `data`'s complete rows, or the fitted ones."""
        problem = posterior.problem
        if data is None:
            picked = _sample(len(problem.y))
            table = fitted_table(posterior).iloc[picked]
            rows = PredictionRows(posterior, None, fitted=picked)
            y = observed(posterior)[picked]
            structure = dependence.assumed(posterior).take(picked)
        else:
            response = parse_formula(problem.formula).response
            responses = columns.select(data, response.columns)
            is_complete = grid.is_complete(posterior, data) & responses.notna().all(axis=1).to_numpy(bool)
            complete = Groups.of(posterior, data, None, is_complete).rows
            picked = complete[_sample(len(complete))]
            table = data.iloc[picked]
            rows = PredictionRows(posterior, table)
            y = columns.numbers(response.evaluate(responses.iloc[picked]))
            structure = _structure_of_others(posterior, table) if dependence.assumed(posterior) else Structure()
        blocks = rows.thinned(DRAWS, unseen_groups=True).blocks()
        return cls(
            posterior=posterior,
            frame=columns.select(table, problem.design.columns),
            y=y,
            weights=weights_of(posterior, data)[picked],
            structure=structure,
            quantiles=rows.means(),
            sd=np.concatenate([eta.std(axis=2) for _, eta in blocks]),
        )

    @cached_property
    def variance_weights(self) -> np.ndarray:
        """What each row adds to the variance of a weighted sum: its frequency, or a survey weight's square."""
        return self.weights * (self.weights if self.posterior.problem.surveyed else np.minimum(self.weights, 1))

    def sides(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each response is under each quantile, and over it, by more than `margin` standard deviations.

        A response that is tied with the quantile is neither.
        """
        problem = self.posterior.problem
        ends = self.quantiles + np.multiply.outer([-margin, margin], self.sd)
        lower, upper = ends if problem.ties is None else problem.ties.restore(ends)
        y = self.y[:, None]
        return y < lower - ROUNDING * problem.spread, y > upper + ROUNDING * problem.spread

    @cached_property
    def covariates(self) -> dict[Covariate, np.ndarray]:
        """Each of the formula's covariates once, with its values: numbers, phases in a cycle, or a factor's codes."""
        by_label: dict[str, tuple[Covariate, np.ndarray]] = {}
        for term in self.posterior.problem.design.terms:
            periods = dict(term.cycles)
            for covariate in () if isinstance(term, Indicator) else term.covariates:
                if covariate.expression.label not in by_label:
                    values = covariate.read(self.frame)
                    if isinstance(covariate, Numeric) and covariate in periods:
                        values = values % periods[covariate]
                    by_label[covariate.expression.label] = covariate, values
        return dict(by_label.values())

    @cached_property
    def _correlations(self) -> list[correlation.Correlation]:
        levels = zip(self.posterior.quantiles, self.quantiles.T, strict=True)
        signs = [correlation.signs(self.y - quantile, self.weights, tau) for tau, quantile in levels]
        return [correlation.estimate(self.structure, of_level[None]) for of_level in signs]

    def inflation(self, level: int, loadings: np.ndarray) -> float:
        """By what factor dependence multiplies the variance of a weighted sum of one level's signs times `loadings`."""
        if not self.structure:
            return 1.0
        added = self._correlations[level].added_variance(np.arange(len(loadings)), self.weights * loadings)
        return 1 + added / (self.variance_weights @ loadings**2)
