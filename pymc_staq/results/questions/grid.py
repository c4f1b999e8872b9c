"""Rows to ask a fit about: chosen values, with the other covariates held at typical ones."""

import math
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.support.messages import suggestion
from pymc_staq.terms.covariates import Factor

MOST_ROWS = 10_000_000
"""A larger grid is refused before it can exhaust the memory."""
_ROUNDING = 1e-12
"""A cumulative share of the weights that is this close to one half counts as one half."""


def _check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise ValueError(f"these values make {rows:,} combinations, and the limit is {MOST_ROWS:,}")


def _as_sequence(values: Any) -> Any:
    """Turn one value, or any collection of them, into something that `pd.Series` takes without losing its type."""
    if hasattr(values, "to_pylist"):  # An Arrow array.
        return values.to_pylist()
    if isinstance(values, np.ndarray):
        return np.atleast_1d(values)
    if isinstance(values, str) or not np.iterable(values):
        return [values]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, Set):
        # A set's order may change from one run to the next.
        return sorted(values, key=str)
    if isinstance(values, range):
        _check_size(len(values))
    return list(values)


def as_quantity(column: pd.Series) -> pd.Series:
    """Read periods and ISO text as times, and categories as their values."""
    times = columns.times(column)
    return columns.values_of(column) if times is None else times


def as_column(values: Any, name: str, dates: bool = False, gaps: bool = False) -> pd.Series:
    """Make a checked column of one value or several, in their order.

    Parameters
    ----------
    values : scalar or collection
    name : str
        The column's name, which errors quote.
    dates : bool
        Whether text such as "2019-07-01" is a date.
    gaps : bool
        Whether a value may be missing.
    """
    not_flat = f"{name!r} takes one value or a flat list of values"
    values = _as_sequence(values)
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(not_flat)
    column = pd.Series(values, name=name).reset_index(drop=True)
    if column.dtype == object and not column.map(types.is_scalar).all():
        raise ValueError(not_flat)
    if column.empty:
        raise ValueError(f"{name!r} has no values; give at least one")
    if not gaps:
        columns.refuse_rows(column, column.isna().to_numpy(), "has a missing value", "leave it out")
    return as_quantity(column.dropna()).reindex(column.index) if dates and column.notna().any() else column


def crossed(values: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Tabulate every combination, with the last column varying fastest. Each column keeps its type."""
    rows = math.prod(len(column) for column in values.values())
    _check_size(rows)
    table = {}
    run_length = rows
    for name, column in values.items():
        # Each value stays for as many rows as the later columns have combinations.
        run_length //= len(column)
        positions = (np.arange(rows) // run_length) % len(column)
        table[name] = column.array.take(positions)
    return pd.DataFrame(table, index=pd.RangeIndex(rows))


def _own_term_columns(posterior: Posterior) -> Mapping[str, Any]:
    """The columns that a user's own terms read, with their values on the fitted rows."""
    return getattr(posterior.own_terms_on, "columns", {})


def covariate_names(posterior: Posterior) -> list[str]:
    """The names of the columns that a prediction needs, each once."""
    names = [*posterior.problem.design.columns, *_own_term_columns(posterior)]
    return list(dict.fromkeys(names))


def is_complete(posterior: Posterior, table: pd.DataFrame) -> np.ndarray:
    """Whether each row has all that a prediction needs."""
    frame = columns.select(table, covariate_names(posterior))
    for_own_terms = frame[list(_own_term_columns(posterior))].notna().all(axis=1).to_numpy(bool)
    return for_own_terms & posterior.problem.design.is_complete(frame)


def periods(posterior: Posterior, name: str) -> list[float]:
    """The periods of the cyclic curves in this column."""
    return [
        period
        for term in posterior.problem.design.terms
        for covariate, period in term.cycles
        if covariate.expression.label == name
    ]


def factor_columns(posterior: Posterior) -> set[str]:
    """The names of the columns that a factor is made of. A value between two of theirs may be no level."""
    names = set(getattr(posterior.own_terms_on, "labels", ()))
    for term in posterior.problem.design.terms:
        for covariate in term.covariates:
            if isinstance(covariate, Factor):
                names.update(covariate.expression.columns)
    return names


def covariate_columns(posterior: Posterior) -> pd.DataFrame:
    """The columns that a prediction needs, on the fitted rows. All but the factors' are read as quantities."""
    frame = posterior.problem.frame.copy(deep=False)
    for name, values in _own_term_columns(posterior).items():
        if name not in frame:
            frame[name] = pd.Series(values).array

    factors = factor_columns(posterior)
    table = {}
    for name in covariate_names(posterior):
        column = frame[name] if name in factors else as_quantity(frame[name])
        table[name] = column.array
    return pd.DataFrame(table, index=frame.index)


def _median(column: pd.Series, weights: np.ndarray) -> pd.Series:
    """The median that the rows would have if each were repeated as often as its weight, as a column of one value."""
    order = np.argsort(columns.numbers(column), kind="stable")
    cumulative_share = np.cumsum(weights[order]) / weights.sum()
    middle_ranks = np.searchsorted(cumulative_share, [0.5 - _ROUNDING, 0.5 + _ROUNDING])
    middle = column.iloc[order[middle_ranks]]

    below = middle.iloc[0]
    above = middle.iloc[1]
    if below == above:
        return middle.iloc[:1]
    if columns.is_date(column) or columns.is_duration(column):
        return pd.Series([below + (above - below) / 2])
    return pd.Series([columns.numbers(middle).mean()])


def _most_common(column: pd.Series, weights: np.ndarray) -> pd.Series:
    """The level with the most weight, as a column of one value.

    Of equally common levels the first is taken, so that the rows' order does not matter.
    """
    codes = columns.codes(column, columns.levels(column))
    commonest_code = np.bincount(codes, weights).argmax()
    first_row = int(np.argmax(codes == commonest_code))
    return column.iloc[[first_row]]


def checked_at(at: Any) -> Mapping[str, Any]:
    """Check an `at` that sets columns."""
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict from column to value, such as {{'x': 1}}, not {type(at).__name__}")
    return at or {}


def chosen_values(posterior: Posterior, values: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Check the one value or several that a user gives for each of some covariates' columns."""
    if not values:
        return {}
    frame = covariate_columns(posterior)
    factors = factor_columns(posterior)
    chosen = {}
    for name, given in values.items():
        if name not in frame.columns:
            raise ValueError(f"{name!r} is not a covariate's column in this fit; {suggestion(name, frame.columns)}")
        # A gap is a value like any other where the fit has an effect for it.
        gaps = name in posterior.problem.design.indicated_columns
        chosen[name] = as_column(given, name, dates=columns.is_date(frame[name]), gaps=gaps)
        if name not in factors and chosen[name].notna().any():
            columns.numbers(chosen[name].dropna())  # This refuses anything that is not a quantity.
    return chosen


def grid(posterior: Posterior, values: Mapping[str, Any]) -> pd.DataFrame:
    """Cross the chosen `values`, and hold each other covariate at its median or most common level. See `Fit.grid`."""
    frame = covariate_columns(posterior)
    factors = factor_columns(posterior)
    weights = posterior.problem.weights
    chosen = chosen_values(posterior, values)

    held = {}
    for name, column in frame.items():
        if name in chosen:
            continue
        has_value = column.notna().to_numpy()
        is_factor = name in factors or types.infer_dtype(column) == "boolean"
        held[name] = (_most_common if is_factor else _median)(column[has_value], weights[has_value])
    return crossed(chosen | held)
