"""What a term is a function of: numbers and factors, read from any table as they were from the fitted one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.data.columns import Level
from pymc_staq.formula.expression import Expression
from pymc_staq.support.messages import DataWarning, listed, warn

Values = Sequence[np.ndarray]
"""One array for each of a term's covariates, as `encode` gives it."""
MISSING_CODE = -2
"""A factor's code in a row that lacks it. An unseen level has −1, and a missing number is NaN."""
_BARELY_OUTSIDE = 0.05
"""The share of its range by which a covariate may pass that range without a warning. Some new rows always do."""
_FLOAT32_ROUNDING = 1e-6
"""The share of its range by which a covariate may pass that range, if it has been stored in single precision."""


def _read_with_gaps(covariate: "Covariate", frame: pd.DataFrame, fill: float) -> np.ndarray:
    """An optional covariate's values, with `fill` in the rows that lack one of its columns."""
    read = frame[list(dict.fromkeys(covariate.expression.columns))]
    has_value = read.notna().all(axis=1).to_numpy(bool)
    values = np.full(len(frame), fill)
    if has_value.any():
        values[has_value] = replace(covariate, optional=False).read(read[has_value])
    return values


def is_present(values: Values) -> np.ndarray:
    """Whether each row has all of these values."""
    return np.all([~np.isnan(x) if x.dtype.kind == "f" else x != MISSING_CODE for x in values], axis=0)


@dataclass(frozen=True)
class Numeric:
    """A numeric covariate and its fitted range, from `lo` to `hi`. Dates and durations count in days.

    If it is `optional`, a row that lacks it is read as NaN instead of refused. If it `is_clamped`, a curve in it keeps
    its value at the range's end beyond that end.
    """

    expression: Expression
    lo: float
    hi: float
    is_date: bool = False
    optional: bool = False
    is_clamped: bool = False

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        """The covariate's numbers for a table's rows."""
        if self.optional:
            return _read_with_gaps(self, frame, np.nan)
        return self.encode(self.expression.evaluate(frame))

    def encode(self, column: pd.Series) -> np.ndarray:
        """The numbers for values of the expression."""
        if not self.expression.is_column or not self.expression.seen:
            return columns.numbers(column)
        record = self.expression.seen[0]
        # Effects of durations are reported against days, so days are taken back without a warning.
        if record.kind == "durations" and column.dtype.kind in "iuf":
            return columns.numbers(column)
        return columns.numbers(record.conform(column))

    def decode(self, values: np.ndarray) -> Any:
        """The inverse of `encode`: times for a date, and otherwise the numbers themselves."""
        return self.expression.seen[0].times(values) if self.is_date else values

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """The values on the scale where the fitted range is [0, 1]."""
        return (values - self.lo) / (self.hi - self.lo)

    def outside(self, values: np.ndarray) -> int:
        """How many values lie beyond the fitted range, by more than float32 rounding."""
        from_middle = np.abs(self.scaled(values) - 0.5)
        return int((from_middle > 0.5 + _FLOAT32_ROUNDING).sum())

    def is_extrapolated(self, values: np.ndarray) -> bool:
        """Whether an effect is continued to these values by more than is harmless."""
        from_middle = np.abs(self.scaled(values) - 0.5)
        return not self.is_clamped and bool((from_middle > 0.5 + _BARELY_OUTSIDE).any())

    @property
    def range_text(self) -> str:
        """The fitted range, for messages."""
        lo, hi = self.decode(np.array([self.lo, self.hi]))
        return f"{lo} to {hi}" if self.is_date else f"{lo:g} to {hi:g}"


@dataclass(frozen=True)
class Factor:
    """A categorical covariate and its levels. If `open`, an unseen level gets the code −1 instead of an error.

    If it is `optional`, a row that lacks it gets `MISSING_CODE`.
    """

    expression: Expression
    levels: tuple[Level, ...]
    open: bool = False
    optional: bool = False

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        """The codes for a table's rows, with a warning if some are new groups."""
        if self.optional:
            return _read_with_gaps(self, frame, MISSING_CODE)
        column = self.expression.evaluate(frame)
        codes = self.encode(column)
        if (codes < 0).any():
            how_many, first, hint = self._describe_unseen(column, codes)
            warn(
                DataWarning(
                    f"column {column.name!r} has unseen levels in {how_many}, such as {first!r}, which are "
                    "predicted as "
                    f"new groups with the effect zero; {hint}"
                )
            )
        return codes

    def encode(self, column: pd.Series) -> np.ndarray:
        """Each value's position among the levels."""
        codes = columns.codes(column, self.levels)
        if (codes < 0).any() and self.expression.is_column and self.expression.seen:
            # The same times in another zone, or as text, are the same levels.
            codes = columns.codes(self.expression.seen[0].conform(column), self.levels)
        if not self.open and (codes < 0).any():
            how_many, _, hint = self._describe_unseen(column, codes)
            advice = "drop them, or make the level missing to get NaN there; only re() predicts new groups"
            columns.refuse_rows(column, codes < 0, "has an unseen level", f"{hint}. That is {how_many}: {advice}")
        return codes

    def decode(self, values: np.ndarray) -> Any:
        """The levels for these codes."""
        return [self.levels[code] for code in values]

    def _describe_unseen(self, column: pd.Series, codes: np.ndarray) -> tuple[str, Level, str]:
        """For a message: how many rows have an unseen level, the first such level, and what it may have meant."""
        is_unseen = codes < 0
        _, unseen_levels = columns.factorize(column[is_unseen].iloc[:1])
        first = unseen_levels[0]
        nearest = columns.near_level(first, self.levels)
        hint = f"the fit knows {listed(self.levels)}" if nearest is None else f"the nearest fitted level is {nearest!r}"
        return f"{is_unseen.sum():,} of {len(codes):,} rows", first, hint


Covariate = Numeric | Factor
