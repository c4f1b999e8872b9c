"""The table that ``staq predict`` writes."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_staq.data import columns, frames
from pymc_staq.results.laws import thresholds
from pymc_staq.results.quantiles import fitted_quantiles
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import spelling
from pymc_staq.tables.reading import without_zones

if TYPE_CHECKING:
    from pymc_staq import Fit


def prediction_table(fit: "Fit", data: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """Return each input row, followed by its quantiles and whatever else the flags ask for."""
    # One set of rows serves all the questions, so that each warning comes once.
    rows = PredictionRows.asked(fit._posterior, on_fitted_clock(fit, data))
    scale = arguments.scale
    answers = [fitted_quantiles.predict(rows, scale).add_prefix("q")]
    if arguments.credible_band:
        lower, upper = fitted_quantiles.credible_band(rows, arguments.credible_band, scale)
        answers.append(lower.add_prefix("q").add_suffix("_lower"))
        answers.append(upper.add_prefix("q").add_suffix("_upper"))
    if arguments.prediction_interval:
        answers.append(_prediction_interval(rows, arguments.prediction_interval, scale))
    if arguments.threshold is not None:
        threshold, has_threshold = read_threshold(arguments.threshold, data)
        exceedance = thresholds.exceedance(
            rows, threshold, scale=scale, extrapolate=arguments.extrapolate, prob=arguments.prob
        )
        answers.append(exceedance[has_threshold].reindex(data.index))
    return beside_input(data, pd.concat(answers, axis=1))


def beside_input(data: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Return the input's columns and then the results. An input column that has a result's name is renamed."""
    while data.columns.isin(results.columns).any():
        data = data.rename(columns={name: f"{name}_input" for name in results.columns})
    return pd.concat([without_zones(data), results], axis=1)


def on_fitted_clock(fit: "Fit", data: pd.DataFrame, also: Sequence[str] = ()) -> pd.DataFrame:
    """Drop the zone from the columns of times that had none when the model was fitted.

    `read_table` gives a file's zoned times as UTC without a zone, and the fit may have been made from those.
    `also` names such columns that are no covariates.
    """
    fitted_without_zone = list(also)
    for term in fit._posterior.problem.design.terms:
        for covariate in term.covariates:
            for fitted_column in covariate.expression.seen:
                if fitted_column.kind == "times" and fitted_column.zone is None:
                    fitted_without_zone.append(fitted_column.name)
    data = data.copy(deep=False)
    for name, position in frames.positions(data, fitted_without_zone).items():
        if isinstance(data.dtypes.iloc[position], pd.DatetimeTZDtype):
            warn(
                DataWarning(
                    f"column {name!r} has a time zone, and had none when the model was fitted; it is read as UTC"
                )
            )
            data.isetitem(position, data.iloc[:, position].dt.tz_convert(None))
    return data


def _prediction_interval(rows: PredictionRows, prob: float, scale: str | None) -> pd.DataFrame:
    """Return the interval's ends on the scale of the other columns, which in Python is not its default."""
    with spelling({"prob": "--prediction-interval"}):
        ends = fitted_quantiles.prediction_interval(rows, prob, scale or "model")
    return pd.concat(ends, axis=1).add_prefix("interval_")


def read_threshold(text: str, data: pd.DataFrame) -> tuple[float | np.ndarray, np.ndarray]:
    """Read ``--threshold`` as a number or a column. Return the threshold, and which rows have one.

    A row without one borrows the nearest above it, or else the first, and the caller empties its results.
    """
    with suppress(ValueError):
        return float(text), np.ones(len(data), bool)
    try:
        column = columns.select(data, [text])[text]
    except ValueError as error:
        raise ValueError(f"--threshold must be a number or a column: {error}") from None
    has_threshold = column.notna().to_numpy()
    if not has_threshold.any() or columns.is_date(column):
        raise ValueError(f"--threshold: column {text!r} holds no numbers")
    values = columns.numbers(column[has_threshold])
    latest_value = np.maximum(np.cumsum(has_threshold) - 1, 0)
    return values[latest_value], has_threshold
