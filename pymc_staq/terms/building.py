"""What the builders of terms share: the training rows, the options of a call, and whitening."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.data import columns
from pymc_staq.formula.expression import FLOAT_LIMIT, Expression
from pymc_staq.formula.parsing import Argument, Call
from pymc_staq.support import limits
from pymc_staq.support.messages import listed
from pymc_staq.terms.covariates import Covariate, Factor, Numeric

FEWEST_FUNCTIONS = 4
"""A cubic spline on a single interval has this many B-splines."""
_NEGLIGIBLE_ENTRY = 1e-6
"""An eigenvector's entry under this share of its largest may be a rounded zero, whose sign means nothing."""
_MOST_CYCLES = 1e6
"""A period that is this many times longer or shorter than a day has nothing to do with the clock."""
_PERIOD_TOLERANCE = 1e-4
"""The relative error of a period that was typed as a decimal, such as 0.04167 for an hour."""


def _refuse_labels(column: pd.Series) -> None:
    """Refuse a factor whose levels are words, where numbers are expected. No missing-value code would mend that."""
    if not columns.holds_labels(column) or not columns.holds_labels(columns.values_of(column)):
        return
    is_text = columns.values_of(column).map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    advice = f"expected numbers, and it is a factor: write fct({column.name})"
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        advice += ", or for an effect that keeps its order, put its .cat.codes in s(codes, shape='increasing')"
    columns.refuse_rows(column, is_text, "has text", advice)


@dataclass(frozen=True)
class Training:
    """What terms are built from.

    Attributes
    ----------
    frame
        The rows of positive weight.
    weights
        Each row's weight, under which terms are centred.
    paper
        Whether ``preset="paper"`` sets the defaults.
    neighbours
        The table of neighbouring pairs for each ``mrf`` term, by its label.
    period
        The period of the term that is being built, if it is cyclic. It has not been checked yet.
    random_groups
        The `margins.key` of each covariate of an ``re`` term.
    clamped
        The same of each covariate whose ``s()`` is constant beyond its range. Its margins in ``te()`` are so too.
    keeps_missing
        Whether `frame` may lack the selected terms' columns, under ``missing="indicator"``.
    has_pilot
        Whether a pilot will look at these terms' residuals, as adaptive knots need.
    all_rows
        All fitted rows, if `frame` has only those with the columns of the term that is being built.
    """

    frame: pd.DataFrame
    weights: np.ndarray
    paper: bool
    neighbours: Mapping[str, Any]
    period: Any = None
    random_groups: frozenset[str] = frozenset()
    clamped: frozenset[str] = frozenset()
    keeps_missing: bool = False
    has_pilot: bool = False
    all_rows: pd.DataFrame | None = None

    def covariate(self, argument: Argument) -> tuple[Covariate, np.ndarray]:
        """A factor or a number, as the column's type and ``C()`` say, and its values on the rows."""
        if argument.as_factor or columns.is_factor(argument.expression.evaluate(self.frame)):
            return self.factor(argument)
        return self.numeric(argument)

    def numeric(self, argument: Argument) -> tuple[Numeric, np.ndarray]:
        """The argument as a numeric covariate, and its values on the rows."""
        if argument.as_factor or argument.expression.is_nested:
            raise ValueError(f"{argument.label} is a factor, where a number is expected; see fct(), by= and te()")
        local = self._follows_clock(argument.expression)
        expression = argument.expression.fitted(self.frame, labels=False, local=local)
        column = expression.evaluate(self.frame)
        _refuse_labels(column)
        values = columns.numbers(column)
        lo = float(values.min())
        hi = float(values.max())
        if lo == hi or columns.is_constant_but_for_rounding(column):
            raise ValueError(f"column {argument.label!r} is constant ({lo:g}); take it out of the formula")
        if hi - lo == np.inf:
            raise ValueError(f"the range of column {argument.label!r} overflows; change its units")
        return Numeric(expression, lo, hi, is_date=columns.is_date(column)), values

    def factor(self, argument: Argument, *, open: bool = False) -> tuple[Factor, np.ndarray]:
        """The argument as a factor, and the rows' codes. An `open` factor will take new levels in predictions."""
        is_arithmetic_on_columns = re.fullmatch(r"`[^`]+`( [*/+] `[^`]+`)+", argument.expression.source)
        if is_arithmetic_on_columns:
            raise ValueError(
                f"the groups {argument.expression.label!r} would be the results of arithmetic; write a:b for a level "
                "for each pair, a term for each of two crossed factors, or I() round the arithmetic"
            )
        # A level counts even if its rows all lack the term's other column, as a station may lack an instrument.
        rows = self.frame if self.all_rows is None else self.all_rows.dropna(subset=argument.expression.columns)
        expression = argument.expression.fitted(rows, labels=True, local=True)
        column = expression.evaluate(rows)
        _, occurring = columns.factorize(column)
        limits.check_coefficients(len(occurring), f"the factor {column.name!r}")
        levels = columns.levels(column)
        if len(levels) < 2:
            raise ValueError(f"column {column.name!r} is constant ({levels[0]!r}); take it out of the formula")
        if len(rows) > len(self.frame):
            column = expression.evaluate(self.frame)
        return Factor(expression, levels, open=open), columns.codes(column, levels)

    def _follows_clock(self, expression: Expression) -> bool:
        """Whether zoned times count by their clock: in a cycle of whole days or their parts, and in ``I(when % 1)``.

        A trend and a tide run on through a change of the clock.
        """
        if not expression.is_column:
            return True
        if type(self.period) not in (int, float) or not 1 / _MOST_CYCLES < self.period < _MOST_CYCLES:
            return False
        # The days in a cycle, or the cycles in a day. The tolerance stops growing, or any large ratio would be whole.
        ratio = max(self.period, 1 / self.period)
        return abs(ratio - round(ratio)) < _PERIOD_TOLERANCE * min(ratio, 100)


def read_options(call: Call, n_arguments: int, **defaults: Any) -> dict[str, Any]:
    """Check a call's arguments, and fill in its options.

    Parameters
    ----------
    call
        The term as it was written.
    n_arguments
        The number of columns that it must name.
    **defaults
        The options that this kind of term takes, with their defaults. Every kind takes ``select`` too.
    """
    defaults["select"] = True
    if len(call.arguments) != n_arguments:
        noun = "columns" if n_arguments > 1 else "column"
        raise ValueError(f"{call.text} must name {n_arguments} {noun}; options need their keyword")
    given = list(call.options)
    if call.by:
        given.append("by")
    for name in given:
        if name not in defaults:
            raise ValueError(f"{call.text} has no option {name!r}; it takes {listed(defaults)}")

    options = defaults | call.options
    if not isinstance(options["select"], bool):
        raise ValueError(f"in {call.text}, select must be True or False")
    k = options.get("k")
    if k is not None and not (type(k) is int and FEWEST_FUNCTIONS <= k <= limits.SPLINE_FUNCTIONS):
        raise ValueError(
            f"in {call.text}, k must be a whole number from {FEWEST_FUNCTIONS} to the limit of "
            f"{limits.SPLINE_FUNCTIONS}"
        )
    return options


def checked_period(period: Any, text: str) -> float | None:
    """The option ``period`` of the term `text`, for one covariate."""
    if period is not None and not (type(period) in (int, float) and 0 < period < FLOAT_LIMIT):
        raise ValueError(f"in {text}, period must be a positive number")
    return period


def whitening(penalty: np.ndarray, nullity: int) -> np.ndarray:
    """U Λ^(−1/2) for the penalty U Λ Uᵀ without its `nullity` zero eigenvalues, smoothest direction first."""
    eigenvalues, eigenvectors = np.linalg.eigh(penalty)
    directions = eigenvectors[:, nullity:] / np.sqrt(eigenvalues[nullity:])
    del eigenvectors  # A large field's are the size of its transform.
    # An eigenvector's sign is arbitrary; fixing it keeps coefficients comparable between machines.
    is_clear_of_zero = np.abs(directions) > _NEGLIGIBLE_ENTRY * np.abs(directions).max(axis=0)
    leading_rows = np.argmax(is_clear_of_zero, axis=0)
    leading_entries = directions[leading_rows, np.arange(len(leading_rows))]
    return directions * np.sign(leading_entries)


def centred(transform: np.ndarray, basis: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """The transform that gives the design's columns a weighted mean of zero.

    The basis's rows must sum to one. Then a constant taken from all raw coefficients is taken from the effect.
    """
    column_means = (weights @ basis) @ transform / weights.sum()
    return transform - column_means
