"""Jittering a response's ties.

A quantile of a discrete response is flat in τ and jumps with the covariates, which suits neither an additive model
nor interpolation between levels. So each tied value is jittered over a cell of its own. The map back is monotone,
and so takes the jittered response's quantiles to the response's.

The idea is that of Machado and Santos Silva (2005), who add uniform noise to counts and average over several such
samples. Here there is one sample, whose rows fill each cell evenly, and an atom of a continuous response gets a cell
too. `tie_search.py` chooses the cells, and `tie_cells.py` holds them and the map back.

References
----------
Machado, J. A. F. and Santos Silva, J. M. C. (2005). Quantiles for counts. Journal of the American Statistical
Association 100(472), 1226–1237.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_staq.formula.expression import Expression
from pymc_staq.problem.tie_cells import Ties
from pymc_staq.problem.tie_search import count_up, find_ties
from pymc_staq.support.spelling import spelled

__all__ = ["Jittered", "Ties", "jitter_ties", "wanted"]

MOST_PIECES = 20_000
PIECES_PER_ROW = 4
"""Splitting weighted rows may make `MOST_PIECES` rows in all, or this many for each row if that is more."""
MARGIN = 1e-6
"""The share of its cell that a value keeps from either border, on which it would be mapped back wrongly."""
SEED = 7_310_582_946_113
"""A seed that no user would choose. In data simulated from the same one, the jitter would follow a covariate."""


class Jittered(NamedTuple):
    """A response ready to be fitted. `source` gives each of its rows' place in the table that came in."""

    ties: Ties | None
    source: np.ndarray
    y: np.ndarray
    weights: np.ndarray


def wanted(ties: Any, paper: bool) -> bool:
    """Check the argument ``ties``, and say whether to jitter. Left out, it is "auto", but "keep" under `paper`."""
    if ties is None:
        return not paper
    if not isinstance(ties, str) or ties not in ("auto", "keep"):
        raise ValueError(f"{spelled('ties')} must be 'auto' or 'keep', not {ties!r}")
    return ties == "auto"


def _split(copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many pieces each row becomes, and whether that is fewer than its copies."""
    budget = max(MOST_PIECES, PIECES_PER_ROW * len(copies))
    pieces = copies if copies.sum() <= budget else np.minimum(copies, budget // len(copies))
    return pieces.astype(int), pieces < copies


def _even_fractions(cell_lower: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return how far into its cell each piece lies, for pieces that are sorted by their cell's lower end.

    Each piece takes a stretch of the cell in proportion to its weight, and lies in the middle of that.
    """
    _, first, cell = np.unique(cell_lower, return_index=True, return_inverse=True)
    before = np.cumsum(weights) - weights
    before_in_cell = before - before[first][cell]
    return (before_in_cell + weights / 2) / np.bincount(cell, weights=weights)[cell]


def jitter_ties(
    y: np.ndarray, weights: np.ndarray, response: Expression, frame: pd.DataFrame, *, frequencies: bool
) -> Jittered:
    """Jitter `y`, the values of `response` in `frame`, if its ties are heavy.

    The result depends on neither a seed nor the covariates, so that two formulas' LOO can be compared. If the
    weights are whole `frequencies`, a tied row is split into pieces, since its one value would stay a tie. The first
    piece of every row then comes first, in the table's order, and the further pieces follow.
    """
    rows = len(y)
    counts_copies = frequencies and (weights == np.round(weights)).all()
    copies = weights if counts_copies else np.ones(rows)
    ties = find_ties(y, weights, copies, response, frame)
    if ties is None:
        return Jittered(ties=None, source=np.arange(rows), y=y, weights=weights)

    lower, upper = ties.cells(y)
    is_tied = upper > lower
    pieces, capped = _split(np.where(is_tied, copies, 1))
    source = np.repeat(np.arange(rows), pieces)
    piece_number = count_up(pieces)
    piece_weights = (weights / pieces)[source]

    # Each cell's pieces are put in a random order. Where few pieces stand for many copies, they are stratified.
    tied = np.flatnonzero(is_tied[source])
    tied_source = source[tied]
    key = np.random.default_rng(SEED).random(len(tied))
    key = np.where(capped[tied_source], (piece_number[tied] + key) / pieces[tied_source], key)
    shuffled = tied[np.lexsort([key, lower[tied_source]])]

    fraction = np.zeros(len(source))
    fraction[shuffled] = _even_fractions(lower[source[shuffled]], piece_weights[shuffled])
    jittered = lower[source] + np.clip(fraction, MARGIN, 1 - MARGIN) * (upper - lower)[source]
    order = np.lexsort([source, piece_number])
    return Jittered(ties=ties, source=source[order], y=jittered[order], weights=piece_weights[order])
