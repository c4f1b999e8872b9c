"""How well the quantiles predict some rows.

The skill is one minus the ratio of two check losses. On the fitted rows it is the R¹ of Koenker and Machado (1999).

References
----------
Koenker, R. and Machado, J. A. F. (1999). Goodness of fit and related inference processes for quantile regression.
Journal of the American Statistical Association 94, 1296–1310.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles import fitted_quantiles
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import grid
from pymc_staq.results.questions.averaging import Groups
from pymc_staq.support import robust
from pymc_staq.support.loss import check_loss

_COLUMNS = ("tau", "rows", "check_loss", "skill", "share_under")
_SAME_DECIMALS = 9
_DISTINCT_SHARE = 0.95


def _rows_and_responses(
    posterior: Posterior, data: pd.DataFrame | None, by: Any
) -> tuple[Groups, PredictionRows, np.ndarray]:
    """The rows that can be scored, grouped and encoded, and their values of the formula's left side."""
    problem = posterior.problem
    if data is None:
        groups = Groups.of(posterior, None, by, np.ones(len(problem.y), dtype=bool))
        is_whole = len(groups.rows) == len(problem.y)
        rows = PredictionRows(posterior, None if is_whole else problem.frame.iloc[groups.rows])
        return groups, rows, fitted_quantiles.observed(posterior)[groups.rows]

    response = parse_formula(problem.formula).response
    responses = columns.select(data, response.columns)
    is_complete = grid.is_complete(posterior, data) & responses.notna().all(axis=1).to_numpy(bool)
    groups = Groups.of(posterior, data, by, is_complete)
    y = columns.numbers(response.evaluate(responses.iloc[groups.rows]))
    return groups, PredictionRows(posterior, data.iloc[groups.rows]), y


def count_fitted_rows(posterior: Posterior, data: pd.DataFrame) -> int:
    """How many of the rows have a fitted row's response and prediction, and so are not held out.

    It is zero if the fitted rows themselves often agree so, since a match is then no sign of anything.
    """

    def keys(table: pd.DataFrame | None) -> np.ndarray:
        _, rows, y = _rows_and_responses(posterior, table, by=None)
        return np.round((y + 1j * rows.means()[:, 0]) / posterior.problem.spread, _SAME_DECIMALS)

    fitted = np.unique(keys(None))
    if len(fitted) < _DISTINCT_SHARE * posterior.row_count:
        return 0
    return int(np.isin(keys(data), fitted).sum())


def score(posterior: Posterior, data: Any, by: Any) -> pd.DataFrame:
    """Each level's mean check loss, its skill, and the share of rows under it. See `Fit.score`."""
    data = None if data is None else columns.as_frame(data)
    groups, rows, y = _rows_and_responses(posterior, data, by)
    levels = np.array(posterior.quantiles)
    plain_quantiles = robust.quantile(fitted_quantiles.observed(posterior), levels, posterior.problem.weights)
    predicted = np.sort(rows.restore(rows.means()), axis=1)

    loss = groups.shares @ check_loss(y[:, None] - predicted, levels)
    plain_loss = groups.shares @ check_loss(y[:, None] - plain_quantiles, levels)
    skill = 1 - np.divide(loss, plain_loss, out=np.full_like(loss, np.nan), where=plain_loss > 0)
    share_under = groups.shares @ fitted_quantiles.shares_under(rows, y)
    is_users_row = groups.rows < (posterior.row_count if data is None else len(data))
    row_counts = np.bincount(groups.shares.indices[is_users_row], minlength=groups.count)

    labels = {f"{name}_value" if name in _COLUMNS else name: column for name, column in groups.labels.items()}
    tables = []
    for column, tau in enumerate(posterior.quantiles):
        figures = {"check_loss": loss[:, column], "skill": skill[:, column], "share_under": share_under[:, column]}
        tables.append(pd.DataFrame({"tau": tau, **labels, "rows": row_counts, **figures}))
    return pd.concat(tables, ignore_index=True)
