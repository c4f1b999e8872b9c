"""The difference between the quantiles at two sets of rows, draw by draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.data import columns, frames
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import averaging, engine, grid
from pymc_staq.results.questions.averaging import Groups, Summand
from pymc_staq.support import messages


@dataclass(frozen=True, eq=False)
class Differences:
    """(η(a) − η(b)) / step for pairs of complete rows. The difference is taken within each draw."""

    count: int
    positions: np.ndarray
    """Each pair's place among the `count` answers."""
    a: PredictionRows
    b: PredictionRows
    step: np.ndarray
    restored: bool
    """Whether the jittering of any ties is undone first."""

    def draws(self, tau: float) -> engine.Blocks:
        # Both sides have as many complete rows, so their draws come in the same blocks.
        for (pairs, eta_a), (_, eta_b) in zip(self.a.draws(tau), self.b.draws(tau), strict=True):
            difference = self.a.restore(eta_a) - self.b.restore(eta_b) if self.restored else eta_a - eta_b
            difference /= self.step[pairs, None]
            yield self.positions[pairs], difference

    def averaged(self, groups: Groups) -> engine.Question:
        """The groups' means. The pairs must be the groups' rows."""
        matrix = sparse.csc_array(groups.shares @ sparse.diags_array(1 / self.step))
        return averaging.summed([Summand(matrix, self.a), Summand(-matrix, self.b)], self.restored)


def _rows_for(pairs: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """The table's row for each of the pairs, which are given by position. A single row serves in every pair."""
    if len(table) == 1:
        return table.iloc[np.zeros_like(pairs)]
    return table.iloc[pairs]


def _with_columns_of(table: pd.DataFrame, other: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    """The table, with any of the named columns that only the other side of the pairs has."""
    for name in names:
        if isinstance(name, str) and not frames.has_column(table, name) and frames.has_column(other, name):
            column = _rows_for(np.arange(len(table)), columns.select(other, [name]))[name]
            table = table.copy(deep=False)
            table[name] = column.array
    return table


def contrast(
    posterior: Posterior, a: Any, b: Any, prob: float, *, average: Any = False, by: Any = None, versus: Any = None
) -> pd.DataFrame:
    """The posterior mean and interval of η(a) − η(b), for each pair of rows or averaged. See `Fit.contrast`."""
    a = columns.as_frame(a)
    b = columns.as_frame(b)
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise ValueError(f"a has {len(a):,} rows and b has {len(b):,}; give them as many, or one of them a single row")
    a_is_repeated = len(a) == 1 and len(b) != 1
    leading, other = (b, a) if a_is_repeated else (a, b)
    is_complete = grid.is_complete(posterior, a) & grid.is_complete(posterior, b)

    def differences(pairs: np.ndarray) -> Differences:
        with messages.recorded(shown=False) as said:
            rows_a = PredictionRows(posterior, _rows_for(pairs, a))
            rows_b = PredictionRows(posterior, _rows_for(pairs, b))
        messages.warn_once_each(said)  # The two sides mostly have the same faults.
        return Differences(
            count=len(leading), positions=pairs, a=rows_a, b=rows_b, step=np.ones(len(pairs)), restored=True
        )

    if averaging.is_averaged(average, by):
        described = _with_columns_of(leading, other, [by, posterior.problem.weights_column])
        groups = Groups.of(posterior, described, by, is_complete)
        statistics = engine.summarise(posterior, differences(groups.rows).averaged(groups), prob, versus=versus)
        return engine.long_table(posterior, groups.labels, statistics)
    statistics = engine.summarise(posterior, differences(np.flatnonzero(is_complete)), prob, versus=versus)
    return engine.long_table(posterior, {"row": leading.index.to_flat_index()}, statistics)
