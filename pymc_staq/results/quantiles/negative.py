"""Negative quantiles of a response that is never negative.

Effects add on the scale of the formula's left side, and nothing keeps their sum above zero. Where they really
multiply, as they often do for a positive and skewed response, the low levels fall below it.
"""

import numpy as np

from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.quantiles import scales

LEAST_SHARE = 0.01
"""A level is reported once this share of its quantiles is negative."""
NEGLIGIBLE = 0.01
"""Where some responses are zero, a quantile within this many robust spreads of zero is not counted."""


def _least_response(problem: Problem) -> float:
    """The least fitted value of the formula's left side, with any jittering of ties undone."""
    least = problem.y.min(keepdims=True)
    return (least if problem.ties is None else problem.ties.restore(least)).item()


def is_never_negative(problem: Problem) -> bool:
    """Whether no fitted response is negative."""
    return _least_response(problem) >= 0


def fault(posterior: Posterior, quantiles: np.ndarray) -> tuple[str, str] | None:
    """A warning's two sentences, what is wrong and what to do, if more than a few rows have a negative quantile.

    `quantiles` is row × level. The caller checks `is_never_negative`. The result is None unless the left side is a bare
    column, since the advice is to transform it.
    """
    problem = posterior.problem
    has_zeros = _least_response(problem) == 0
    negative_below = -NEGLIGIBLE * problem.spread if has_zeros else 0
    # Sorting gives the lowest level each row's least quantile.
    count = np.sum(quantiles.min(axis=1) < negative_below)
    if count < max(LEAST_SHARE * len(quantiles), 1) or not scales.is_bare(problem):
        return None
    name = problem.response if problem.response.isidentifier() else f"`{problem.response}`"
    advice = f"log1p({name}) or sqrt({name})" if has_zeros else f"log({name})"
    return (
        f"the {posterior.quantiles[0]} quantile is negative in {count:,} of {len(quantiles):,} rows "
        f"({count / len(quantiles):.0%}), though no fitted {problem.response!r} is, so probabilities near zero are "
        "wrong too",
        f"If it cannot be negative, write {advice} on the formula's left",
    )
