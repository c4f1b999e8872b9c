"""The rows' mean quantile, perhaps after setting some columns in every row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import averaging, engine, grid
from pymc_staq.results.questions.averaging import Groups, Summand
from pymc_staq.support import messages

ROWS_AT_ONCE = 200_000
"""The rows are repeated for as many settings at a time as make about this many."""
MOST_ANSWERS = 1_000_000


def _repeated(frame: pd.DataFrame, settings: pd.DataFrame) -> pd.DataFrame:
    """The rows once for each setting, with its values in them."""
    repeated = frame.iloc[np.tile(np.arange(len(frame)), len(settings))].copy(deep=False)
    for name, values in settings.items():
        repeated[name] = values.array.repeat(len(frame))
    return repeated


def _batches(
    posterior: Posterior, frame: pd.DataFrame, shares: sparse.csc_array, settings: pd.DataFrame
) -> Iterator[Summand]:
    """The rows under a few settings at a time. The answers are the groups under one setting after another."""
    length = max(ROWS_AT_ONCE // len(frame), 1)
    for start in range(0, len(settings), length):
        batch = settings.iloc[start : start + length]
        with messages.recorded(shown=False):  # The rows and the settings have each had their warnings.
            rows = PredictionRows(posterior, _repeated(frame, batch))
        places = sparse.eye_array(len(settings), len(batch), k=-start)
        yield Summand(sparse.csc_array(sparse.kron(places, shares, format="csc")), rows)


def _distinct_partners(posterior: Posterior, frame: pd.DataFrame, names: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows into kinds that agree in every column that shares a term with one of `names`.

    Returns each kind's first row, and each row's kind.
    """
    kinds = np.zeros(len(frame), dtype=np.int64)
    for term in posterior.problem.design.terms:
        read = {name for covariate in term.covariates for name in covariate.expression.columns}
        for name in sorted(read - names) if read & names else ():
            codes, distinct = pd.factorize(frame[name], use_na_sentinel=False)
            kinds, _ = pd.factorize(kinds * len(distinct) + codes)
    _, first_rows, kinds = np.unique(kinds, return_index=True, return_inverse=True)
    return first_rows, kinds


def _under_settings(
    posterior: Posterior, frame: pd.DataFrame, shares: sparse.csc_array, settings: pd.DataFrame
) -> engine.Question:
    """The groups' mean quantiles under each setting.

    Only the terms that read a set column change from one setting to the next. So all rows are evaluated under the first
    setting alone, and the change from there is that of one row of each kind.
    """
    count = len(settings) * shares.shape[0]
    if count > MOST_ANSWERS:
        raise ValueError(f"at and by make {count:,} averages, and the limit is {MOST_ANSWERS:,}")
    with messages.recorded(shown=False) as said:
        under_first = PredictionRows(posterior, _repeated(frame, settings.iloc[:1]))
        one_row_under_all = PredictionRows(posterior, _repeated(frame.iloc[:1], settings))
    messages.warn_once_each(said)
    if not all(averaging.has_only_design(rows, restored=True) for rows in (under_first, one_row_under_all)):
        return averaging.SummedDraws(count, lambda: _batches(posterior, frame, shares, settings), restored=True)

    first_rows, kinds = _distinct_partners(posterior, frame, set(settings.columns))
    membership = sparse.csr_array((np.ones(len(kinds)), kinds, np.arange(len(kinds) + 1)))
    batches = _batches(posterior, frame.iloc[first_rows], sparse.csc_array(shares @ membership), settings)
    of_kinds = sparse.csr_array(sum(rows.combined_basis(matrix) for matrix, rows in batches))
    unchanging = under_first.combined_basis(shares) - of_kinds[: shares.shape[0]]

    def design(run: slice) -> sparse.csr_array:
        return of_kinds[run] + unchanging[np.arange(run.start, run.stop) % shares.shape[0]]

    return engine.LinearQuestion(count=count, design=design, coefficients=under_first.coefficients)


def average(
    posterior: Posterior, data: Any, prob: float, *, by: Any = None, at: Any = None, versus: Any = None
) -> pd.DataFrame:
    """The posterior mean and interval of the rows' mean quantile. See `Fit.average`."""
    data = None if data is None else columns.as_frame(data)
    table = averaging.fitted_table(posterior) if data is None else data
    settings = grid.crossed(grid.chosen_values(posterior, grid.checked_at(at)))
    if isinstance(by, str) and by in settings.columns:
        raise ValueError(f"by and at both name {by!r}; at alone gives an average for each of its values")

    frame = columns.select(table, [name for name in grid.covariate_names(posterior) if name not in settings.columns])
    groups = Groups.of(posterior, data, by, grid.is_complete(posterior, _repeated(frame, settings.iloc[:1])))
    frame = frame.iloc[groups.rows]
    if len(settings.columns):
        question = _under_settings(posterior, frame, groups.shares, settings)
    else:
        # A loaded fit knows a user's own terms on the fitted rows only, so those are asked for as such.
        is_fitted = data is None and len(frame) == len(table)
        rows = PredictionRows(posterior, None if is_fitted else frame)
        question = averaging.summed([Summand(groups.shares, rows)], restored=True)

    setting, group = np.divmod(np.arange(question.count), groups.count)
    asked = {str(name): values.array.take(setting) for name, values in settings.items()}
    asked |= {name: levels.array.take(group) for name, levels in groups.labels.items()}
    return engine.long_table(posterior, asked, engine.summarise(posterior, question, prob, versus=versus))
