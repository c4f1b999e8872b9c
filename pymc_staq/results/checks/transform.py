"""Whether the effects multiply, so that the response's logarithm would suit the formula better.

Nothing is sampled again. Each term's fitted effect is given a cubic of its own, and those are fitted by least absolute
deviations, once to the response and once to its logarithm. The two fits' errors are compared on the response's scale.
"""

import numpy as np

from pymc_staq.formula.parsing import parse_formula
from pymc_staq.results.checks.checked_rows import CheckedRows
from pymc_staq.results.checks.finding import Finding, columns_of, typed
from pymc_staq.results.checks.term_effects import TermEffect
from pymc_staq.results.quantiles import scales
from pymc_staq.support import robust
from pymc_staq.support.levels import middle_level

MOST_TERMS = 12
"""Only the largest terms get a cubic. The others are summed into one."""
DEGREE = 3
ROUNDS = 15
LEAST_RESIDUAL = 0.01
"""In reweighting, a residual counts as at least this share of the mean one."""
LEAST_GAIN = 0.03
LEAST_Z = 3.0
"""The logarithm must lower the absolute error by this share, and by so many standard errors."""


def _cubics(effects: list[TermEffect]) -> np.ndarray:
    """An intercept, and the powers of each standardised effect, as row × column."""
    means = [effect.mean for effect in effects[:MOST_TERMS]]
    means.append(sum((effect.mean for effect in effects[MOST_TERMS:]), np.zeros(len(means[0]))))
    standardised = [(mean - mean.mean()) / mean.std() for mean in means if np.ptp(mean) > 0]
    powers = [effect**power for effect in standardised for power in range(1, DEGREE + 1)]
    return np.column_stack([np.ones(len(means[0])), *powers])


def _median_fit(design: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The fitted values of least absolute deviations, by iteratively reweighted least squares."""
    fitted = np.full(len(y), robust.quantile(y, 0.5, weights))
    for _ in range(ROUNDS):
        sizes = np.abs(y - fitted)
        weighted = design.T * weights / np.maximum(sizes, LEAST_RESIDUAL * sizes.mean() + np.finfo(float).eps)
        fitted = design @ np.linalg.lstsq(weighted @ design, weighted @ y)[0]
    return fitted


def transforms(checked: CheckedRows, effects: list[TermEffect]) -> list[Finding]:
    """The finding that a logarithm would suit clearly better, if the response is a column that is never negative."""
    posterior = checked.posterior
    y = checked.y
    if not effects or y.min() < 0 or posterior.own_terms or not scales.is_bare(posterior.problem):
        return []
    offset = 0.0 if y.min() > 0 else 1.0
    design = _cubics(effects)
    weights = checked.weights
    plain = _median_fit(design, y, weights)
    plain_errors = np.abs(y - plain)
    logarithms = np.log(y + offset)
    multiplied = np.exp(np.minimum(_median_fit(design, logarithms, weights), logarithms.max())) - offset
    gains = plain_errors - np.abs(y - multiplied)

    gain = weights @ gains
    if not gain > LEAST_GAIN * (weights @ plain_errors) or len(y) < 2 * design.shape[1]:
        return []
    inflation = checked.inflation(middle_level(posterior.quantiles), multiplied - plain)
    if gain < LEAST_Z * np.sqrt(inflation * checked.variance_weights @ (gains - gain / weights.sum()) ** 2):
        return []
    response = parse_formula(posterior.problem.formula).response
    left_side = f"{'log1p' if offset else 'log'}({typed(response)})"
    detail = (
        f"the effects seem to multiply: on the scale of {left_side}, the same terms would lower the median's error by "
        f"about {gain / (weights @ plain_errors):.0%}"
    )
    return [Finding("transform", detail, f"Write {left_side} on the formula's left", columns=columns_of(response))]
