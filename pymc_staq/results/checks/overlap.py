"""Terms that stand in for each other: the rows pin down their sum, but not how it is shared out."""

import itertools

import numpy as np

from pymc_staq.results.checks.finding import Finding, columns_of
from pymc_staq.results.checks.term_effects import TermEffect

MOST_TERMS = 40
"""Pairs are tried among the terms whose effects are least certain."""
LARGEST_RATIO = 0.25
"""Two terms overlap if their sum's posterior variance is under this share of the sum of theirs."""


def overlaps(effects: list[TermEffect]) -> list[Finding]:
    """A finding for each such pair, the closest first. Terms of one column, like s(x) and te(x, g), are meant to."""
    variances = {effect.label: float(np.mean(effect.errors**2)) for effect in effects}
    uncertain = sorted(effects, key=lambda effect: -variances[effect.label])[:MOST_TERMS]
    found = []
    for pair in itertools.combinations(uncertain, 2):
        first, second = pair
        names = [columns_of(*(covariate.expression for covariate in effect.covariates)) for effect in pair]
        apart = variances[first.label] + variances[second.label]
        together = apart + 2 * np.vdot(first.errors, second.errors) / first.errors.size
        if together < LARGEST_RATIO * apart and not set(names[0]) & set(names[1]):
            detail = (
                f"{first.label!r} and {second.label!r} stand in for each other: each effect is "
                f"{np.sqrt(apart / 2 / max(together, 1e-12 * apart)):.1f} times as uncertain as their sum"
            )
            advice = (
                "Read their effects and inclusion probabilities together, or take one of the two out of the formula. "
                "Predictions are not harmed"
            )
            found.append((together / apart, Finding("overlap", detail, advice, columns=(*names[0], *names[1]))))
    return [finding for _, finding in sorted(found, key=lambda each: each[0])]
