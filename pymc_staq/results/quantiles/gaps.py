"""New rows that lack a column, under ``missing="indicator"``, where the fit saw too few such rows to learn from."""

import numpy as np
import pandas as pd

from pymc_staq.posterior.state import Posterior
from pymc_staq.support import robust
from pymc_staq.support.levels import middle_level
from pymc_staq.support.messages import ModelWarning, listed, warn
from pymc_staq.terms.missing import Indicator

FEWEST_ROWS = 20
"""Fewer rows without a column do not show how much wider the response's distribution is there."""
LEAST_EFFECT = 0.5
"""A column matters if its effect's standard deviation is this share of the residuals' spread. Lacking it then widens
the distribution by about an eighth."""


def _that_matter(posterior: Posterior, names: list[str]) -> list[str]:
    """Those columns whose terms' summed effect has an sd over `LEAST_EFFECT` residual spreads, at the middle level."""
    problem = posterior.problem
    tau = posterior.quantiles[middle_level(posterior.quantiles)]
    beta = posterior.draws(tau, "beta").mean(axis=(0, 1))
    spread = robust.spread(problem.y - problem.packed.times(beta), problem.weights)  # `packed.times` gives Xβ.

    large = []
    for name in names:
        of_column = np.zeros_like(beta)
        for term, place in problem.design.placed_terms():
            reads_it = any(name in covariate.expression.columns for covariate in term.covariates)
            if reads_it and not isinstance(term, Indicator):
                of_column[place] = beta[place]
        variance = np.cov(problem.packed.times(of_column), aweights=problem.weights, ddof=0)
        if variance > (LEAST_EFFECT * spread) ** 2:
            large.append(name)
    return large


def warn_of_rare_gaps(posterior: Posterior, frame: pd.DataFrame) -> None:
    """Warn if `frame` has missing values in a column that no fitted row lacked, or that matters and few lacked."""
    problem = posterior.problem
    names = [name for name in problem.design.optional_columns if frame[name].hasnans]
    counts = {name: problem.weights[problem.frame[name].isna().to_numpy()].sum() for name in names}
    unseen = [name for name in names if counts[name] == 0]
    if unseen:
        warn(
            ModelWarning(
                f"no fitted row lacked {listed(unseen)}; rows that do get the average effect in its place, and their "
                "quantiles lie too close together if it matters"
            )
        )
    rare = [name for name in names if 0 < counts[name] < FEWEST_ROWS]
    if rare and (large := _that_matter(posterior, rare)):
        warn(
            ModelWarning(
                f"fewer than {FEWEST_ROWS} fitted rows lacked {listed(large)}, too few to learn how much less is known "
                "without it; in rows that lack it, the quantiles probably lie too close together"
            )
        )
