"""Averages over rows: which rows count, their weights, their groups, and the draws of the means.

η is linear in the coefficients, so the rows' bases are averaged first, and the draws meet one row for each group. Only
where η has more in it than Xβ do the rows' own draws have to be averaged, which is done a block at a time.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.data import columns, frames
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import grid, ordering
from pymc_staq.results.questions.engine import Blocks, LinearQuestion, Question
from pymc_staq.support import checks
from pymc_staq.support.messages import DataWarning, listed, warn

MOST_HELD_ANSWERS = 20_000
"""Where the rows' own draws are averaged, the draws of all the averages are held at once."""


def fitted_table(posterior: Posterior) -> pd.DataFrame:
    """All that the fit knows of its rows, with the pieces of weighted ties, as `problem.weights` has them."""
    table = posterior.problem.frame.copy(deep=False)
    for name, column in grid.covariate_columns(posterior).items():
        if name not in table:
            table[name] = column.array
    return table


def weights_of(posterior: Posterior, data: pd.DataFrame | None) -> np.ndarray:
    """The rows' weights: the fitted rows' own, or `data`'s in the fit's column of weights, or else ones."""
    problem = posterior.problem
    if data is None:
        return problem.weights
    name = problem.weights_column
    if name is None or not frames.has_column(data, name):
        return np.ones(len(data))
    column = columns.select(data, [name])[name]
    is_known = column.notna().to_numpy()
    weights = np.full(len(data), np.nan)
    weights[is_known] = columns.numbers(column[is_known])
    columns.refuse_rows(column, weights < 0, "is negative", "weights must be zero or more")
    return weights


def by_column(posterior: Posterior, data: pd.DataFrame | None, by: Any) -> pd.Series | None:
    """The column that a user's `by` names, in `data` or else in the fitted rows."""
    if by is None:
        return None
    if not isinstance(by, str):
        raise ValueError(f"by must be the name of one column, not {type(by).__name__}")
    table = fitted_table(posterior) if data is None else data
    if data is None and not frames.has_column(table, by):
        raise ValueError(
            f"by: the fit keeps only the columns that it uses ({listed(table.columns)}); pass data that has {by!r}"
        )
    return columns.select(table, [by])[by]


def is_averaged(average: Any, by: Any) -> bool:
    """Check `average`. Groups are of use only to averages, so `by` asks for them too."""
    return checks.flag(average, "average") or by is not None


@dataclass(frozen=True, eq=False)
class Groups:
    """The rows that enter some averages."""

    rows: np.ndarray
    """Their positions in the table."""
    shares: sparse.csc_array
    """Group × row: the row's share of its group's weight."""
    labels: dict[str, pd.Series]
    """The groups' levels under the name of their column. It is empty if all rows are one group."""

    @classmethod
    def of(cls, posterior: Posterior, data: pd.DataFrame | None, by: Any, is_complete: np.ndarray) -> "Groups":
        """Group the rows of `data`, or the fitted ones. Those that lack something are left out, with a warning."""
        weights = weights_of(posterior, data)
        column = by_column(posterior, data, by)
        is_complete = is_complete & ~np.isnan(weights)
        if column is not None:
            is_complete &= column.notna().to_numpy()
        rows = np.flatnonzero(is_complete & (weights > 0))
        if not len(rows):
            raise ValueError("there is no complete row of positive weight to average over")
        if not is_complete.all():
            warn(DataWarning(f"left out {(~is_complete).sum():,} of {len(weights):,} rows with missing values"))

        codes = np.zeros(len(rows), dtype=int)
        labels = {}
        if column is not None:
            codes, labels[by] = ordering.codes_and_levels(column.iloc[rows])
        row_shares = weights[rows] / np.bincount(codes, weights[rows])[codes]
        shares = sparse.csc_array((row_shares, codes, np.arange(len(rows) + 1)), shape=(codes.max() + 1, len(rows)))
        return cls(rows=rows, shares=shares, labels=labels)

    @property
    def count(self) -> int:
        return self.shares.shape[0]


class Summand(NamedTuple):
    """Rows, all complete, whose quantiles enter some answers."""

    matrix: sparse.csc_array
    """Answer × row: what each row's quantile is multiplied by."""
    rows: PredictionRows


def has_only_design(rows: PredictionRows, restored: bool) -> bool:
    """Whether the rows' quantiles are Xβ and no more. If `restored`, the jittering of any ties is to be undone."""
    return not (rows.new_groups or rows.posterior.own_terms or (restored and rows.ties is not None))


@dataclass(frozen=True, eq=False)
class SummedDraws:
    """Answers that are sums over the rows' own draws."""

    count: int
    summands: Callable[[], Iterable[Summand]]
    restored: bool

    def __post_init__(self) -> None:
        if self.count > MOST_HELD_ANSWERS:
            raise ValueError(
                f"this asks for {self.count:,} averages. With jittered ties, new groups or terms of your own, the "
                f"limit is {MOST_HELD_ANSWERS:,} in one call"
            )

    def draws(self, tau: float) -> Blocks:
        total = None
        for matrix, rows in self.summands():
            for positions, eta in rows.draws(tau):
                if total is None:
                    total = np.zeros((self.count, eta.shape[1]))
                block = matrix[:, positions]
                reached = np.unique(block.indices)
                total[reached] += block[reached] @ (rows.restore(eta) if self.restored else eta)
        assert total is not None
        yield slice(None), total


def of_basis(basis: sparse.csr_array, rows: PredictionRows) -> LinearQuestion:
    """The answers that have this raw basis."""
    return LinearQuestion(count=basis.shape[0], design=lambda run: basis[run], coefficients=rows.coefficients)


def summed(summands: list[Summand], restored: bool) -> Question:
    """The answers Σ matrix · η(rows), by way of the averaged basis wherever that gives the same."""
    first = summands[0]
    if all(has_only_design(rows, restored) for _, rows in summands):
        return of_basis(sum(rows.combined_basis(matrix) for matrix, rows in summands), first.rows)
    return SummedDraws(count=first.matrix.shape[0], summands=lambda: summands, restored=restored)
