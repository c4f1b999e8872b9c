"""What a forecast knows: when and where rows are, and the responses that were read there."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns, frames
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.problem.problem import Problem
from pymc_staq.results.forecasts.conditioning import Sites
from pymc_staq.results.laws.noise_law import NoiseLaw
from pymc_staq.support import checks
from pymc_staq.support.spelling import assigned, spelled


def _comparable(column: pd.Series) -> tuple[str, pd.Series]:
    """What kind of times a column holds, in words, and those times in a type that can be subtracted."""
    times = columns.times(column)
    if times is not None:
        return ("times without a zone" if times.dt.tz is None else "times with a zone"), times
    values = columns.values_of(column)
    if columns.is_duration(column):
        return "durations", values
    if values.dtype.kind == "i":
        return "numbers", values.astype(np.int64)  # Floats could not tell large counts of nanoseconds apart.
    return "numbers", pd.Series(columns.numbers(values), index=column.index, name=column.name)


class Timeline:
    """Reads the times and clusters of any tables on the fitted rows' scale. An unseen cluster gets a new number."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.columns = [name for name in (problem.time, problem.cluster) if name is not None]
        if problem.time is not None:
            self._kind, times = _comparable(problem.frame[problem.time])
            self._origin = times.min()
        self.clusters = () if problem.cluster is None else columns.levels(problem.frame[problem.cluster])
        self.fitted_clusters = max(len(self.clusters), 1)

    def is_in(self, table: pd.DataFrame) -> bool:
        """Whether the table has the columns of times and clusters."""
        try:
            frames.positions(table, self.columns)
        except ValueError:
            return False
        return True

    def select(self, table: pd.DataFrame, argument: str) -> pd.DataFrame:
        """The table's columns of times and clusters."""
        try:
            return columns.select(table, self.columns)
        except ValueError as error:
            raise ValueError(
                f"{argument} must say when and where its rows are, as the fitted rows do: {error}"
            ) from None

    def read(self, selected: pd.DataFrame, argument: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's time since the earliest fitted one, and its cluster's number. Each is 0 if the fit has none."""
        for name in self.columns:
            is_missing = selected[name].isna().to_numpy()
            columns.refuse_rows(selected[name], is_missing, f"of {argument} has no value", "drop those rows first")
        time = np.zeros(len(selected))
        cluster = np.zeros(len(selected), dtype=np.int64)
        if self._problem.time is not None and len(selected):
            time = self._times(selected[self._problem.time], argument)
        if self._problem.cluster is not None and len(selected):
            cluster = self._codes(selected[self._problem.cluster])
        return time, cluster

    def _times(self, column: pd.Series, argument: str) -> np.ndarray:
        """The time since the earliest fitted row: in seconds for dates and durations, or else in the column's units."""
        kind, times = _comparable(column)
        if kind != self._kind:
            raise ValueError(
                f"column {column.name!r} of {argument} holds {kind}, but the fitted rows have {self._kind}"
            )
        elapsed = times - self._origin
        return (elapsed if kind == "numbers" else elapsed / pd.Timedelta(seconds=1)).to_numpy(float)

    def _codes(self, column: pd.Series) -> np.ndarray:
        """Each row's cluster's number. Unseen clusters are added to `self.clusters`, so later tables agree on them."""
        is_unseen = columns.codes(column, self.clusters) < 0
        if is_unseen.any():
            self.clusters += columns.levels(column[is_unseen])
        return columns.codes(column, self.clusters).astype(np.int64)

    def on_axis(self, time: np.ndarray) -> Any:
        """Times since the first fitted row as a plot shows them: dates, days for durations, or the user's numbers."""
        if self._kind == "numbers":
            return time + float(self._origin)
        shown = self._origin + pd.to_timedelta(time, unit="s")
        return shown / pd.Timedelta(days=1) if self._kind == "durations" else shown.tz_localize(None)

    @property
    def axis_label(self) -> str:
        return f"{self._problem.time}, in days" if self._kind == "durations" else str(self._problem.time)

    def horizon(self, horizon: Any) -> float:
        """Check a user's horizon, and return it in seconds, or in the time column's units if that holds numbers."""
        name = self._problem.time
        if name is None:
            raise ValueError(
                f"{spelled('horizon')} needs a fit with {assigned('time')}; this fit's rows have clusters, and no order"
            )
        if self._kind != "numbers":
            length = _seconds(horizon, name)
        elif checks.is_number(horizon) and not isinstance(horizon, np.timedelta64):
            length = float(horizon)
        else:
            raise ValueError(
                f"{spelled('horizon')} must be a number on the scale of {name!r}, which holds numbers, not {horizon!r}"
            )
        if not 0 < length < np.inf:
            raise ValueError(f"{spelled('horizon')} must be positive and finite, not {horizon!r}")
        return length


def _seconds(horizon: Any, name: str) -> float:
    """A user's horizon in seconds. One without a unit is refused, since pandas would read it as nanoseconds."""
    error = ValueError(
        f"{spelled('horizon')} must be a duration such as '1h' or '2D', since {name!r} holds times, not {horizon!r}"
    )
    if isinstance(horizon, pd.offsets.Day):
        horizon = timedelta(days=horizon.n)
    has_unit = isinstance(horizon, timedelta | np.timedelta64 | pd.offsets.Tick)
    if isinstance(horizon, np.timedelta64) and np.datetime_data(horizon.dtype)[0] == "generic":
        raise error
    text_has_unit = isinstance(horizon, str) and any(c.isalpha() or c == ":" for c in horizon)  # "1h" or "01:00:00"
    if not has_unit and not text_has_unit:
        raise error
    try:
        return pd.Timedelta(horizon) / pd.Timedelta(seconds=1)
    except (ValueError, OverflowError):
        raise error from None


def responses(law: NoiseLaw, table: pd.DataFrame, argument: str) -> np.ndarray:
    """The table's responses, with NaN where a row has none. `argument` names the table in an error.

    They are the column itself if the formula's function can be undone, and otherwise the left side as fitted.
    """
    expression = parse_formula(law.posterior.problem.formula).response
    try:
        frame = columns.select(table, expression.columns)
    except ValueError as error:
        raise ValueError(
            f"{argument} must hold the response, whose readings the forecast is to know: {error}"
        ) from None
    is_read = frame.notna().all(axis=1).to_numpy()
    values = np.full(len(frame), np.nan)
    if is_read.any():
        left_side = expression.evaluate(frame[is_read])  # This refuses what the function cannot take.
        # `law.function` is None unless the left side can be undone, and then that reads a single column.
        values[is_read] = columns.numbers(left_side if law.function is None else frame[is_read].iloc[:, 0])
    return values


@dataclass(frozen=True, eq=False)
class Readings:
    """Some rows as a forecast needs them. All fields are by row, and `y` and `score` are NaN if not known."""

    time: np.ndarray
    cluster: np.ndarray
    y: np.ndarray
    score: np.ndarray
    """Φ⁻¹(F(y)), where F is the row's law given its covariates."""
    spread: np.ndarray
    """About the noise's standard deviation, on the scale of the effects."""
    group_share: np.ndarray
    """The share of that score's variance that is the effect of an unseen group."""
    effects: np.ndarray
    """Row × term: what each term adds to the fitted quantile that is nearest the median."""

    @property
    def sites(self) -> Sites:
        return Sites(self.time, self.cluster, lasting=self.group_share)

    def take(self, rows: np.ndarray) -> "Readings":
        return Readings(**{name: values[rows] for name, values in vars(self).items()})

    def updated(self, later: "Readings", by_time: bool) -> "Readings":
        """These readings followed by the `later` ones, which replace any of the same time and cluster.

        Without times, only a row that repeats both the response and the effects is taken for the same reading.
        """

        def keys(readings: Readings) -> pd.MultiIndex:
            if by_time:
                return pd.MultiIndex.from_arrays([readings.cluster, readings.time])
            return pd.MultiIndex.from_arrays([readings.cluster, readings.y, readings.effects.sum(axis=1)])

        if not len(later.y):
            return self
        kept = self.take(~keys(self).isin(keys(later)))
        return Readings(**{name: np.concatenate([values, getattr(later, name)]) for name, values in vars(kept).items()})
