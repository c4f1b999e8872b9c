"""The quantile's derivative in one column, through every term that reads it.

It is a difference over a very short step, so it serves any term, any expression and a user's own terms alike.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import averaging, engine, grid
from pymc_staq.results.questions.averaging import Groups
from pymc_staq.results.questions.contrast import Differences
from pymc_staq.support import messages, robust
from pymc_staq.support.messages import suggestion

RELATIVE_STEP = 1e-6
"""The step, as a share of the column's spread or of its shortest period. The slope errs by about that share."""
_LEAST_RELATIVE_TO_VALUE = 1e-12
"""A shorter step than this share of a value could be lost in its rounding."""
_POSITIVE_RELATIVE_TO_VALUE = 1e-4
"""A column that is all positive may be read through a logarithm, which needs a step much shorter than the value."""
_SHORTEST_TIME = pd.Timedelta(1, "ms")
_DAY = pd.Timedelta(1, "D")
_TRIAL_STEPS = 4
"""An expression is smooth if it rises as steeply over this many steps as over one, to within `_KINK`."""
_KINK = 0.25


def _fitted_column(posterior: Posterior, x: Any) -> pd.Series:
    """The column `x` on the fitted rows. It must be a quantity."""
    frame = grid.covariate_columns(posterior)
    if not isinstance(x, str) or x not in frame.columns:
        raise ValueError(f"x must be a covariate's column in this fit, not {x!r}; {suggestion(x, frame.columns)}")
    if x in grid.factor_columns(posterior) or pd.api.types.is_bool_dtype(frame[x]):
        raise ValueError(f"{x!r} is read as a factor, which has no slope; compare its levels with contrast()")
    return frame[x].dropna()


def _steps(posterior: Posterior, fitted: pd.Series, values: np.ndarray) -> np.ndarray:
    """Each value's step. It goes up, but down at the top of the fitted range, where the curve may have a corner."""
    known = columns.numbers(fitted)
    periods = grid.periods(posterior, str(fitted.name))
    steps = np.full(len(values), RELATIVE_STEP * min([robust.spread(known, np.ones(len(known))) or 1.0, *periods]))
    if fitted.dtype.kind in "Mm":
        steps = np.maximum(steps, _SHORTEST_TIME / _DAY)
    else:
        is_in_expression = any(
            fitted.name in covariate.expression.columns and not covariate.expression.is_column
            for term in posterior.problem.design.terms
            for covariate in term.covariates
        )
        if is_in_expression and known.min() > 0:
            steps = np.where(values > 0, np.minimum(steps, _POSITIVE_RELATIVE_TO_VALUE * values), steps)
        steps = np.maximum(steps, _LEAST_RELATIVE_TO_VALUE * np.abs(values))
    leaves_range = (values <= known.max()) & (values + _TRIAL_STEPS * steps > known.max())
    return np.where(leaves_range, -steps, steps)


def _moved(frame: pd.DataFrame, x: str, steps: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows with `x` moved, and the steps as they came out after rounding. Times move by days."""
    column = frame[x]
    moved = frame.copy(deep=False)
    if column.dtype.kind in "Mm":
        durations = pd.to_timedelta(steps, unit="D").round("us").as_unit("us")
        moved[x] = column.array + durations.array
        return moved, (durations / _DAY).to_numpy()
    values = columns.numbers(column)
    moved[x] = values + steps
    return moved, (values + steps) - values


def _refuse_jumps(posterior: Posterior, frame: pd.DataFrame, x: str, steps: np.ndarray) -> None:
    """Refuse a row at which an expression has no derivative, as ``sqrt(x)`` and ``I(x > 0)`` have none at zero."""
    covariates = [covariate for term in posterior.problem.design.terms for covariate in term.bounded]
    for covariate in dict.fromkeys(covariates):
        expression = covariate.expression
        if expression.is_column or x not in expression.columns:
            continue
        start = covariate.read(frame)
        short = covariate.read(_moved(frame, x, steps)[0]) - start
        long = covariate.read(_moved(frame, x, _TRIAL_STEPS * steps)[0]) - start
        # Where the derivative is zero the two disagree too, but both are tiny.
        is_steep = np.abs(short) > RELATIVE_STEP * (covariate.hi - covariate.lo)
        is_rough = np.abs(long / _TRIAL_STEPS - short) > _KINK * np.abs(short)
        fault = f"has a value at which {expression.label} has no slope"
        columns.refuse_rows(frame[x], is_steep & is_rough, fault, "leave such rows out, or use contrast()")


def _differences(posterior: Posterior, table: pd.DataFrame, positions: np.ndarray, fitted: pd.Series) -> Differences:
    """The slopes at some of the table's rows."""
    x = str(fitted.name)
    frame = columns.select(table, grid.covariate_names(posterior)).iloc[positions]
    rows = PredictionRows(posterior, frame)  # This checks the columns.
    frame = frame.copy(deep=False)
    column = grid.as_quantity(frame[x])
    if columns.is_date(column) and column.dt.tz is not None:
        column = column.dt.tz_convert(fitted.dt.tz)
    frame[x] = column.array

    steps = _steps(posterior, fitted, columns.numbers(column))
    with messages.recorded(shown=False):  # The rows themselves have said it all.
        _refuse_jumps(posterior, frame, x, steps)
        moved, steps = _moved(frame, x, steps)
        moved_rows = PredictionRows(posterior, moved)
    return Differences(count=len(table), positions=positions, a=moved_rows, b=rows, step=steps, restored=False)


def slope(
    posterior: Posterior, x: Any, data: Any, prob: float, *, average: Any = False, by: Any = None, versus: Any = None
) -> pd.DataFrame:
    """The posterior mean and interval of ∂η/∂x, for each row or averaged. See `Fit.slope`."""
    fitted = _fitted_column(posterior, x)
    data = None if data is None else columns.as_frame(data)
    is_averaged = averaging.is_averaged(average, by)
    table = averaging.fitted_table(posterior) if data is None else data
    if data is None and not is_averaged:
        table = table.iloc[: posterior.row_count]
    is_complete = grid.is_complete(posterior, table) & columns.select(table, [x])[x].notna().to_numpy()

    if is_averaged:
        groups = Groups.of(posterior, data, by, is_complete)
        question = _differences(posterior, table, groups.rows, fitted).averaged(groups)
        return engine.long_table(posterior, groups.labels, engine.summarise(posterior, question, prob, versus=versus))
    question = _differences(posterior, table, np.flatnonzero(is_complete), fitted)
    statistics = engine.summarise(posterior, question, prob, versus=versus)
    return engine.long_table(posterior, {"row": table.index.to_flat_index()}, statistics)
