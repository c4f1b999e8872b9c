"""Levels that have too few rows beyond them: outright, or for the formula's coefficients."""

from collections.abc import Iterable

import numpy as np

from pymc_staq.noise.crowding import TOO_CROWDED, crowding, typical_precision
from pymc_staq.noise.scale import evened
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.checks import dependence
from pymc_staq.results.checks.finding import Finding
from pymc_staq.support.messages import listed, warn

FEWEST_BEYOND = 5
"""With fewer rows beyond a level, the data say next to nothing about it."""
ROWS_BEYOND_FOR_A_COEFFICIENT = 2
"""With more than this, a level cannot be crowded, and its residuals need not be looked at."""


def thin_tails(problem: Problem, levels: Iterable[float]) -> list[Finding]:
    """A finding for each level that has hardly any rows beyond it."""
    rows = problem.weights.sum()
    findings = []
    for tau in levels:
        beyond = round(rows * min(tau, 1 - tau), 6)
        if beyond < FEWEST_BEYOND:
            detail = (
                f"too few rows lie beyond the level {tau}: about {beyond:.2g} of {rows:g}. Its fit rests on the "
                "working likelihood's shape more than on the data"
            )
            findings.append(Finding("few_rows", detail, "Use a less extreme level, or more rows", tau))
    return findings


def warn_of_thin_tails(problem: Problem, levels: Iterable[float]) -> None:
    """Warn of those, which is done before the sampling."""
    for finding in thin_tails(problem, levels):
        warn(finding.as_warning())


def _crowded_levels(posterior: Posterior) -> list[float]:
    """The levels whose draws fit the rows far worse than their mean does: see `noise/crowding.py`."""
    problem = posterior.problem
    rows = problem.weights.sum()
    if all(
        rows * min(tau, 1 - tau) > ROWS_BEYOND_FOR_A_COEFFICIENT * problem.design.size for tau in posterior.quantiles
    ):
        return []
    shape, rate = posterior.precision_prior
    crowded = []
    for tau, residual in zip(posterior.quantiles, dependence.residuals(posterior), strict=True):
        delta2 = typical_precision(posterior.draws(tau, "delta2"))
        power = posterior.learning_rate[tau] * problem.weights
        ratio = crowding(evened(residual, posterior.noise_scale), power, tau, delta2, (shape, rate * problem.unit))
        if ratio > TOO_CROWDED:
            crowded.append(tau)
    return crowded


def crowded(posterior: Posterior) -> list[Finding]:
    """One finding for all the levels at which the coefficients crowd the rows."""
    levels = _crowded_levels(posterior)
    if not levels:
        return []
    detail = (
        f"too few rows remain for the formula's {posterior.problem.design.size:,} coefficients at the level "
        f"{listed(levels)}: the fit there follows single rows, and a far quantile may lie too far out"
    )
    advice = "Use fewer terms, a less extreme level, or more rows"
    return [Finding("few_rows", detail, advice, levels[0] if len(levels) == 1 else np.nan)]
