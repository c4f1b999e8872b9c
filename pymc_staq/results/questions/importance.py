"""How large each term is: the standard deviation of its effect over the fitted rows.

With the term's basis B, the rows' shares p of the weight and a draw b of its coefficients, that is the root of
bᵀ(BᵀpB)b − (pᵀBb)². The rows are gone through once, whatever the number of draws.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.questions import engine
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Covariate
from pymc_staq.terms.plain import Plain

ROWS_AT_ONCE = 50_000


class _Piece(NamedTuple):
    """A term, or those columns of the plain terms' basis that belong to one of them."""

    term: Term
    place: slice
    """The whole term's place within β."""
    columns: slice
    covariates: tuple[Covariate, ...]

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """The raw coefficients for β, which is coefficient × draw."""
        transform = self.term.transform
        return beta[self.place][self.columns] if transform is None else transform[self.columns] @ beta[self.place]


class _Moments(NamedTuple):
    """The weighted mean of a basis over the rows, and that of its products."""

    mean: np.ndarray
    products: sparse.csr_array


def pieces_by_label(problem: Problem) -> dict[str, list[_Piece]]:
    """The terms by their labels, plain ones first. Those that share a label, as in ``mrf(g) + re(g)``, are summed."""
    pieces: dict[str, list[_Piece]] = {}
    for term, place in problem.design.placed_terms():
        runs = term.columns_by_term() if isinstance(term, Plain) else [(term.label, slice(None), term.covariates)]
        for label, columns, covariates in runs:
            pieces.setdefault(label, []).append(_Piece(term, place, columns, covariates))
    return pieces


def _moments(problem: Problem, pieces: dict[str, list[_Piece]]) -> dict[str, _Moments]:
    shares = problem.weights / problem.weights.sum()
    moments: dict[str, _Moments] = {}
    for start in range(0, len(shares), ROWS_AT_ONCE):
        frame = problem.frame.iloc[start : start + ROWS_AT_ONCE]
        row_shares = shares[start : start + ROWS_AT_ONCE]
        bases = {term: term.basis(term.read(frame)) for term in problem.design.terms}
        for label, of_label in pieces.items():
            basis = sparse.hstack([bases[piece.term][:, piece.columns] for piece in of_label], format="csr")
            mean = row_shares @ basis
            products = sparse.csr_array(basis.T @ (sparse.diags_array(row_shares) @ basis))
            if label in moments:
                mean += moments[label].mean
                products += moments[label].products
            moments[label] = _Moments(mean, products)
    return moments


class _Sizes:
    """The question of each term's standard deviation."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self.pieces = pieces_by_label(posterior.problem)
        self.count = len(self.pieces)
        self._moments = posterior.remembered("moments of terms", lambda: _moments(posterior.problem, self.pieces))

    def draws(self, tau: float) -> engine.Blocks:
        beta = self._posterior.pooled(tau, "beta").T
        for position, (label, pieces) in enumerate(self.pieces.items()):
            coefficients = np.vstack([piece.coefficients(beta) for piece in pieces])
            mean, products = self._moments[label]
            variance = np.einsum("ij,ij->j", coefficients, products @ coefficients) - (mean @ coefficients) ** 2
            yield slice(position, position + 1), np.sqrt(np.maximum(variance, 0))[None]


def importance(posterior: Posterior, prob: float) -> pd.DataFrame:
    """The posterior mean and interval of each term's standard deviation over the rows. See `Fit.importance`."""
    sizes = _Sizes(posterior)
    statistics = posterior.remembered(("importance", prob), lambda: engine.summarise(posterior, sizes, prob))
    return engine.long_table(posterior, {"term": list(sizes.pieces)}, statistics)
