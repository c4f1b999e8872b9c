"""Each term's effect on some rows, for the checks that compare terms."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_staq.results.checks.checked_rows import CheckedRows
from pymc_staq.results.questions.importance import pieces_by_label
from pymc_staq.support.levels import middle_level
from pymc_staq.terms.covariates import Covariate

DRAWS = 200
MOST_ROWS = 500
"""The draws are evaluated on so many evenly spaced rows."""


class TermEffect(NamedTuple):
    """One term at the level nearest the median."""

    label: str
    covariates: tuple[Covariate, ...]
    mean: np.ndarray
    """The posterior mean effect on each row."""
    errors: np.ndarray
    """Draw × some rows: the draws' departures from that, centred over the rows."""


def term_effects(checked: CheckedRows) -> list[TermEffect]:
    """The terms' effects, the largest first."""
    posterior = checked.posterior
    beta = posterior.pooled(posterior.quantiles[middle_level(posterior.quantiles)], "beta")
    mean = beta.mean(axis=0)
    departures = beta[:: 1 + len(beta) // DRAWS] - mean
    stride = 1 + len(checked.frame) // MOST_ROWS
    bases = {term: term.basis(term.read(checked.frame)) for term in posterior.problem.design.terms}
    effects = []
    for label, pieces in pieces_by_label(posterior.problem).items():
        basis = sparse.hstack([bases[piece.term][:, piece.columns] for piece in pieces], format="csr")
        errors = basis[::stride] @ np.vstack([piece.coefficients(departures.T) for piece in pieces])
        on_rows = basis @ np.concatenate([piece.coefficients(mean) for piece in pieces])
        effects.append(TermEffect(label, pieces[0].covariates, on_rows, (errors - errors.mean(axis=0)).T))
    return sorted(effects, key=lambda effect: -effect.mean.std())
