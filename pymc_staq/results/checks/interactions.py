"""Pairs of covariates over which the fit is off, beyond what either explains alone.

The rows are cut into the cells of a small table. The cells' shares under the quantile are fitted by a sum of the
table's two margins, and what is left gets Pearson's chi-squared test.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import special

from pymc_staq.results.checks.checked_rows import CheckedRows
from pymc_staq.results.checks.finding import Finding, columns_of, typed
from pymc_staq.results.checks.term_effects import TermEffect
from pymc_staq.terms.covariates import Covariate, Factor, is_present

MOST_COVARIATES = 8
"""Pairs are tried among the covariates of the largest terms."""
BINS = 3
MOST_LEVELS = 200
"""A factor with more levels is not tried."""
FEWEST_IN_A_CELL = 2.0
"""A table is tried only if its cells have so many rows beyond the level, on average."""
CHANCE = 0.005
"""The probability that a sound fit gets such a finding, over all pairs and levels."""
LEAST_SHIFT = 0.15
"""The cells must also be off by this many standard deviations of normal noise, in root mean square."""


def _bins(x: np.ndarray) -> np.ndarray:
    """Number the thirds of a covariate, or a factor's levels. Gaps get a number of their own."""
    if x.dtype.kind == "f":
        x = np.where(is_present([x]), np.ceil(pd.Series(x).rank(pct=True).to_numpy() * BINS), 0)
    return np.unique(x, return_inverse=True)[1]


def _beyond_margins(
    first: np.ndarray, second: np.ndarray, signs: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, int]:
    """Each row's cell mean of the `signs`, less the best sum of the two margins; and the degrees of freedom left."""
    cells, cell_of_row = np.unique(np.column_stack([first, second]), axis=0, return_inverse=True)
    mass = np.bincount(cell_of_row.ravel(), weights)
    means = np.bincount(cell_of_row.ravel(), weights * signs) / mass
    margins = np.hstack([np.eye(codes.max() + 1)[codes] for codes in cells.T])
    root = np.sqrt(mass)
    coefficients, _, rank, _ = np.linalg.lstsq(margins * root[:, None], means * root)
    return (means - margins @ coefficients)[cell_of_row.ravel()], len(cells) - int(rank)


def _test(
    checked: CheckedRows, level: int, signs: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[float, float]:
    """The p-value of an interaction at one level, and its size in standard deviations of normal noise."""
    tau = checked.posterior.quantiles[level]
    weights = checked.weights
    rows = weights.sum() ** 2 / checked.variance_weights.sum()
    if rows * min(tau, 1 - tau) < FEWEST_IN_A_CELL * (first.max() + 1) * (second.max() + 1):
        return 1.0, 0.0
    left, freedom = _beyond_margins(first, second, signs, weights)
    if not freedom or not left.any():
        return 1.0, 0.0
    mean_square = np.average(left**2, weights=weights)
    by_chance = tau * (1 - tau) / rows * checked.inflation(level, left)
    density = np.exp(-(special.ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi)
    shift = np.sqrt(max(mean_square - freedom * by_chance, 0)) / density
    return float(special.chdtrc(freedom, mean_square / by_chance)), float(shift)


def _untried_pairs(checked: CheckedRows, effects: list[TermEffect]) -> list[tuple[Covariate, Covariate]]:
    """The pairs of the largest terms' covariates that share neither a term nor a column."""
    by_label = {covariate.expression.label: covariate for covariate in checked.covariates}
    labels_by_term = [[covariate.expression.label for covariate in effect.covariates] for effect in effects]
    ranked = [by_label[label] for label in dict.fromkeys(itertools.chain(*labels_by_term)) if label in by_label]
    ranked = [each for each in ranked if not isinstance(each, Factor) or len(each.levels) <= MOST_LEVELS]
    return [
        (first, second)
        for first, second in itertools.combinations(ranked[:MOST_COVARIATES], 2)
        if not any({first.expression.label, second.expression.label} <= set(labels) for labels in labels_by_term)
        and not set(first.expression.columns) & set(second.expression.columns)
    ]


def _as_margin(covariate: Covariate) -> str:
    """A covariate as ``te`` must be told it. A factor whose levels are numbers would otherwise be read as a number."""
    name = typed(covariate.expression)
    is_coded = isinstance(covariate, Factor) and not covariate.open and not isinstance(covariate.levels[0], str)
    return f"C({name})" if is_coded else name


def interactions(checked: CheckedRows, effects: list[TermEffect]) -> list[Finding]:
    """A finding for each pair that lacks an interaction, at its clearest level, and the clearest first."""
    levels = np.array(checked.posterior.quantiles)
    under, over = checked.sides(0.0)
    signs = under * (1 - levels) - over * levels
    pairs = _untried_pairs(checked, effects)
    bins = {covariate: _bins(checked.covariates[covariate]) for covariate in set(itertools.chain(*pairs))}
    found = []
    for first, second in pairs:
        tests = [_test(checked, level, signs[:, level], bins[first], bins[second]) for level in range(len(levels))]
        level = int(np.argmin([p for p, _ in tests]))
        p, shift = tests[level]
        if p * len(pairs) * len(levels) < CHANCE and shift > LEAST_SHIFT:
            detail = (
                f"the effect of {first.expression.label!r} on the {levels[level]} quantile depends on "
                f"{second.expression.label!r}: the fit misses by about {shift:.1f} standard deviations of the noise"
            )
            advice = f"Add te({_as_margin(first)}, {_as_margin(second)})"
            names = columns_of(first.expression, second.expression)
            found.append((p, Finding("interaction", detail, advice, float(levels[level]), names)))
    return [finding for _, finding in sorted(found, key=lambda each: each[0])]
